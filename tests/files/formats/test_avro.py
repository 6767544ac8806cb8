"""Avro, against what fastavro reads."""

import datetime as dt
import gzip
import io
import json
import random
import sys
import uuid
from decimal import Decimal

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.design.design import Design
from shardsample.files import Plan, Reading, Request, run_locally
from tests.command import attempt, ids_in, job, one_line, refusal, write
from tests.files.run.scanning import selected
from tests.files.storage.s3_server import s3, server  # noqa: F401
from tests.uniformity import assert_uniform, rejected

pytestmark = pytest.mark.usefixtures("here")


def record(name, /, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


def avro(schema, records, **options):
    fastavro.writer(sink := io.BytesIO(), schema, records, sync_marker=b"S" * 15 + b"!", **options)
    return sink.getvalue()


def numbered(ids, **options):
    schema = record("row", id="long", group="string", weight=["null", "double"])
    rows = ({"id": i, "group": f"g{i % 3}", "weight": 1.0 + i % 5} for i in ids)
    return avro(schema, rows, **{"sync_interval": 100, **options})


def read(path, **options):
    with open(path, "rb") as file:
        found = fastavro.reader(file, **options)
        return json.loads(found.metadata["avro.schema"]), list(found)


RICH = record(
    "shop.order",
    at=logical("long", "timestamp-micros"),
    day=["null", logical("int", "date")],
    price=logical("bytes", "decimal", precision=50, scale=2),
    key=logical("string", "uuid"),
    state={"type": "enum", "name": "state", "symbols": ["new", "paid"]},
    code={"type": "fixed", "name": "code", "size": 2},
    counts={"type": "map", "values": {"type": "array", "items": ["int", "long"]}},
    payer=[record("person", name="string"), record("firm", name="string"), "string"],
    buyer=["null", "person"],
    parent=["null", "order"],
)
ORDER = {
    "at": dt.datetime(9999, 12, 31, 0, 0, 0, 1, dt.UTC),
    "day": dt.date(2026, 1, 2),
    "price": Decimal("-" + "9" * 40 + ".25"),
    "key": uuid.UUID(int=3),
    "state": "paid",
    "code": b"\xff\0",
    "counts": {"a": [1, 2**40]},
    "payer": ("shop.firm", {"name": "é"}),
    "buyer": {"name": "Ada"},
    "parent": None,
}


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard", "bzip2", "xz"])
def test_records_and_schema_come_out_unchanged(codec):
    write("a.avro", avro(RICH, [ORDER, {**ORDER, "payer": "cash", "parent": ORDER}], codec=codec))
    job("a.avro", "-k", 5, "-o", "out.avro")
    assert read("out.avro", return_record_name=True) == read("a.avro", return_record_name=True)
    records = run_locally(Plan(["a.avro"], Request(Design.of(5))), 1).records()
    assert sorted(records, key=repr) == sorted(read("a.avro")[1], key=repr)


def test_as_json_lines_csv_and_parquet(here):
    write("a.avro", avro(RICH, [ORDER]))
    job("a.avro", "-k", 5, "-o", "out.jsonl")
    assert json.loads((here / "out.jsonl").read_text()) == {
        **ORDER,
        "at": "9999-12-31 00:00:00.000001Z",
        "day": "2026-01-02",
        "price": str(ORDER["price"]),
        "key": str(ORDER["key"]),
        "code": "ff00",
        "payer": '{"name": "é"}',
    }
    assert '"{""a"": [1, 1099511627776]}"' in job("a.avro", "-k", 1, "--by", "buyer.name").lines[1]
    job("a.avro", "-k", 5, "-o", "out.parquet")
    [row] = pq.read_table("out.parquet", columns=["at", "day", "price", "code"]).to_pylist()
    assert row == {name: ORDER[name] for name in row}


def test_a_decimal_too_wide_for_arrow_becomes_its_digits():
    schema = record("row", amount=logical("bytes", "decimal", precision=77, scale=38))
    write("a.avro", avro(schema, [{"amount": Decimal("-1.5")}]))
    assert job("a.avro", "-k", 1).lines[1] == '"-1.5' + "0" * 37 + '"'


def test_a_map_with_a_repeated_key_is_not_written_as_avro():
    maps = pa.array([[("a", 1), ("a", 2)]], pa.map_(pa.string(), pa.int64()))
    pq.write_table(pa.table({"counts": maps}), "a.parquet")
    assert "one key twice" in refusal("a.parquet", "-k", 1, "-o", "out.avro")


def test_a_file_of_bare_values():
    write("a.avro", avro(["null", "long"], [4, None]))
    assert job("a.avro", "-k", 1, "--by", "value").lines == ['"value"', "4", ""]


def test_other_formats_as_avro():
    columns = {
        "small": pa.array([1, None], pa.uint8()),
        "at": pa.array([1, None], pa.timestamp("ms", "Europe/Paris")),
        "price": [Decimal("1.50"), None],
        "kind": pa.array(["a", "b"]).dictionary_encode(),
        "deep": pa.array(
            [[{"m": [("k", 1)]}], None], pa.list_(pa.struct({"m": pa.map_("str", "i4")}))
        ),
    }
    pq.write_table(pa.table(columns), "a.parquet")
    job("a.parquet", "-k", 5, "-o", "out.avro")
    first = [
        1,
        dt.datetime(1970, 1, 1, 0, 0, 0, 1000, dt.UTC),
        Decimal("1.50"),
        "a",
        [{"m": {"k": 1}}],
    ]
    assert [list(row.values()) for row in read("out.avro")[1]] == [
        first,
        [None, None, None, "b", None],
    ]
    pq.write_table(pa.table({"unit price": [1]}), "b.parquet")
    assert "the name 'unit price'" in refusal("b.parquet", "-k", 1, "-o", "out.avro")


def test_splits_of_any_size_read_each_record_once():
    data = numbered(range(60), codec="deflate")
    write("a.avro", data)
    for size in (7, 16, 61, 300, len(data) - 1):
        for flags in ([], ["--by", "group"]):
            result = job("a.avro", "-k", 99, "--split-size", size, "--workers", 1, *flags)
            assert ids_in(result.out) == list(range(60))
    write("large.avro", numbered(range(9000), sync_interval=900, metadata={"note": "x" * 200_000}))
    result = job("large.avro", "-k", 9000, "--weight", "weight", "--split-size", 150_000)
    assert ids_in(result.out) == list(range(9000))
    write("packed.gz", gzip.compress(data))
    assert ids_in(job("packed.gz", "-k", 99).out) == list(range(60))


def test_subsets_are_uniform_over_unequal_splits(monkeypatch):
    write("in/a.avro", avro("string", ["a"]))
    write("in/b.avro", avro("string", ["b" * 200] * 4, sync_interval=1))
    plan = Plan(["in"], Request(Design.of(9, 0), reading=Reading(split_size=600)))
    whole = run_locally(plan, 1)
    places = list(
        zip(whole.selection.held.file.tolist(), whole.selection.held.position.tolist(), strict=True)
    )
    assert (len(places), len({file for file, _ in places})) == (5, 3)

    def trials():
        for seed in range(300):
            held = selected(Request(Design.of(2, seed)), plan.splits).held
            yield list(zip(held.file.tolist(), held.position.tolist(), strict=True))

    assert_uniform(trials(), places, 2)
    monkeypatch.setattr(Design, "stream", lambda design, _, file: design.seed + (file >> 32 << 20))
    with rejected():  # The splits of one file share their draws.
        assert_uniform(trials(), places, 2)


def test_blocks_that_were_not_hit_are_not_decoded():
    data = numbered(range(300), sync_interval=1, codec="deflate")
    flags = [write("a.avro", data), "-k", 3, "--seed", 1]
    result, marker = job(*flags), data[-16:]
    header, *blocks, _ = data.split(marker)
    hit = ids_in(result.out)
    spoilt = [b if i in hit else b[:2] + b"\xff" * (len(b) - 2) for i, b in enumerate(blocks)]
    write("a.avro", marker.join([header, *spoilt, b""]))
    assert job(*flags) == result
    assert "damaged" in refusal(*flags, "--by", "group")


def test_every_engine_gives_the_same_bytes(here, engine):
    write("in/day=1/a.avro", numbered(range(500)))
    write("in/day=2/b", numbered(range(500, 600)))
    flags = ["in", "-k", 4, "--by", "day", "--seed", 1, "--split-size", 3000]
    job(*flags, "-o", "one.avro", "--workers", 1)
    job(
        *flags,
        "-o",
        "other.avro",
        *(["--workers", 2] if engine == "local" else ["--engine", engine]),
    )
    assert (here / "one.avro").read_bytes() == (here / "other.avro").read_bytes()
    assert [(r["day"], r["id"] < 500) for r in read("one.avro")[1]][3:5] == [
        ("1", True),
        ("2", False),
    ]


@pytest.mark.parametrize("flags", [[], ["--by", "group", "--weight", "weight"]], ids=str)
def test_a_state_gives_what_one_run_would(here, flags):
    flags = ["in", "-k", 7, "--seed", 2, "--split-size", 900, *flags]
    for day in range(3):
        write(f"in/{day}.avro", numbered(range(200 * day, 200 * day + 200)))
        job(*flags, "--state", "state", "-o", "daily.avro")
    job(*flags, "-o", "once.avro")
    assert (here / "daily.avro").read_bytes() == (here / "once.avro").read_bytes()


@pytest.mark.parametrize("name", ["a.avro", "a.orc"])
def test_on_an_object_store(here, s3, name):  # noqa: F811
    chance = random.Random(1)
    pq.write_table(pa.table({"x": [chance.randbytes(1000) for _ in range(3000)]}), "a.parquet")
    job("a.parquet", "-k", 3000, "-o", name)
    s3.put(name, (here / name).read_bytes())
    flags = ["-k", 5, "--seed", 1, "--split-size", "1MB", "--workers", 1]
    assert job(f"{s3.url}/{name}", *flags) == job(name, *flags)


def test_schemas_that_decode_differently_are_refused():
    write("a.avro", avro(record("row", id=["null", "long"]), [{"id": 1}]))
    write("b.avro", avro({**record("row", id=["null", "long"]), "doc": "newer"}, [{"id": 2}]))
    write("c.avro", avro(record("row", id=["long", "string"]), [{"id": 3}]))
    assert ids_in(job("a.avro", "b.avro", "-k", 5).out) == [1, 2]
    assert "differ in their Avro schema" in refusal("a.avro", "c.avro", "-k", 5)
    for unit in ("millis", "micros"):
        union = ["string", logical("long", f"timestamp-{unit}")]
        write(f"{unit}.avro", avro(record("row", at=union), [{"at": 1}]))
    assert "differ in their Avro schema" in refusal("millis.avro", "micros.avro", "-k", 5)


def test_a_bad_weight_is_placed():
    rows = [{"weight": -1.0 if i == 90 else 1.0} for i in range(100)]
    write("a.avro", avro(record("row", weight="double"), rows))
    assert "a.avro, row 91: bad weight" in refusal("a.avro", "-k", 1, "--weight", "weight")


def test_damage_gives_one_line_or_all_the_records():
    data, chance = numbered(range(40)), random.Random(1)
    for size in (3, 30, len(data) - 1, len(data) - 17):
        assert "damaged or not Avro" in refusal(write("a.avro", data[:size]), "-k", 1)
    for _ in range(120):
        at = chance.randrange(len(data))
        write("a.avro", data[:at] + chance.randbytes(chance.choice([1, 1, 9])) + data[at + 1 :])
        result = attempt("a.avro", "-k", 99, "--workers", 1)
        assert one_line(result) if result.code else "40 of 40" in result.err


def test_the_missing_extra_is_named(monkeypatch):
    write("a.avro", numbered([1]))
    monkeypatch.delitem(sys.modules, "shardsample.files.formats.avro", raising=False)
    monkeypatch.setitem(sys.modules, "fastavro", None)
    assert "needs the extra shardsample[avro]" in refusal("a.avro", "-k", 1)


def with_schema(schema, records):
    """Written as plain bytes, under a schema that fastavro would not write."""
    plain = record("row", x="bytes")
    data = avro(plain, records)
    old = fastavro.reader(io.BytesIO(data)).metadata["avro.schema"]

    def stored(text):
        fastavro.schemaless_writer(sink := io.BytesIO(), "string", text)
        return sink.getvalue()

    return data.replace(stored(old), stored(json.dumps(schema)))


@pytest.mark.parametrize(
    "field",
    [
        {"type": "bytes", "default": 5},
        {"type": logical("bytes", "decimal", precision=2, scale=5)},
        {"type": logical("bytes", "decimal", precision=-1)},
        {"type": logical("bytes", "decimal")},
    ],
    ids=str,
)
def test_a_bad_default_or_decimal_is_disregarded(field):
    schema = {"type": "record", "name": "row", "fields": [{"name": "x", **field}]}
    write("a.avro", with_schema(schema, [{"x": b"ab"}]))
    job("a.avro", "-k", 1, "--by", "x", "-o", "out.avro")
    assert job("out.avro", "-k", 1).lines == ['"x"', '"ab"']


def test_files_whose_fields_have_changed_share_one_schema():
    place = record("place", code={"type": "fixed", "name": "code", "size": 1})
    newer = record("row", amount="double", id="long", home=place, work=["null", "place"])
    newer["fields"][2]["default"] = {"code": "\xff"}
    write("in/0.avro", avro(record("row", id="int", amount="long"), [{"id": 1, "amount": 7}]))
    job("in", "-k", 9, "--state", "state")
    late = {"id": 2**40, "amount": 0.5, "home": {"code": b"a"}, "work": {"code": b"b"}}
    write("in/1.avro", avro(newer, [late]))
    early = {"id": 1, "amount": 7.0, "home": {"code": b"\xff"}, "work": None}
    for flags in ([], ["--state", "state"], ["--state", "state"]):
        said = job("in", "-k", 9, "-o", "out.avro", *flags).err
        assert read("out.avro")[1] == [early, late]
        assert "no column 'home', 'work'; their rows have its default" in said
        assert "integers in 'amount'" in said
    write(
        "in/2.avro", avro(record("row", id="int", amount="long"), [{"id": 1, "amount": 2**60 + 1}])
    )
    assert "an integer that a float would change" in refusal("in", "-k", 9)
    write("in/2.avro", avro(record("row", id="int", amount="long", new="int"), []))
    assert "'new', and it has no default" in refusal("in", "-k", 9)
