"""A budget: the longest run of rows, in the order of their draws, whose costs fit."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from shardsample import sample_files, sample_frame
from shardsample.core.priorities import id_draw
from shardsample.tallies.strata import Strata
from tests.command import ids_in, job, refusal, write

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore:.*budget")]


def run_that_fits(ids, costs, budget, seed):
    spent, taken = 0, []
    for i in sorted(ids, key=lambda i: id_draw(seed, i)) if budget else ():
        if (spent := spent + costs[i]) > budget:
            break
        taken.append(i)
    return taken


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    st.sampled_from([[0, 1, 2, 9], [0.1, 0.2, 0.7], [1], [1, 1, 1, 1, 500, 1e308]]),
    st.integers(0, 60),
    st.integers(8, 400),
    st.integers(0, 9),
)
@example([0, 1, 2, 9], 40, 1, 0)  # Batches of one row are slow, so they are tried only once.
def test_each_group_gets_its_run_however_the_rows_arrive(prices, budget, batch, seed):
    costs = [float(prices[i * 7 % 11 % len(prices)]) for i in range(900)]
    table = pa.table({"id": range(900), "g": [i % 3 for i in range(900)], "cost": costs})
    result = sample_frame(
        table.to_reader(batch), budget, seed=seed, row_id="id", by="g", cost="cost"
    )
    runs = [run_that_fits(range(g, 900, 3), costs, budget, seed) for g in range(3)]
    assert result.to_arrow()["id"].to_pylist() == sorted(i for run in runs for i in run)
    assert result.summary["spent"] == sum(sum(costs[i] for i in run) for run in runs)


def test_on_every_engine_with_a_budget_for_each_group(engine):
    costs = [i * i % 17 for i in range(2000)]
    write("a.csv", "id,g,n\n" + "".join(f"{i},{'ab'[i % 2]},{costs[i]}\n" for i in range(2000)))
    write("a.toml", "by = 'g'\ncost = 'n'\nrow_id = 'id'\n[k]\na = 300\nb = 900")
    result = job("a.csv", "--config", "a.toml", "--seed", 3, "--split-size", 3000, engine=engine)
    runs = [run_that_fits(range(g, 2000, 2), costs, k, 3) for g, k in enumerate((300, 900))]
    assert ids_in(result.out) == sorted(runs[0] + runs[1])


def test_memory_follows_the_sample(monkeypatch):
    pq.write_table(pa.table({"n": [1000] * 500_000}), "a.parquet")
    most, admit = [0], Strata._admit
    monkeypatch.setattr(
        Strata,
        "_admit",
        lambda s, new: (admit(s, new), most.append(len(s._held.draw) + s._waiting_count)),
    )
    assert len(sample_files("a.parquet", 1_000_000, cost="n", workers=1)) == 1000
    assert max(most) < 2000


@pytest.mark.parametrize("cost", ["", "-1", "inf", "nan", "many"])
def test_a_bad_cost_names_its_row(cost):
    write("a.csv", f"id,n\n1,1\n2,1\n3,{cost}\n")
    for where in ("id > 0", "id <> 2"):
        problem = refusal("a.csv", "-k", 9, "--cost", "n", "--where", where)
        assert "a.csv, line 4: " in problem
        assert "in column 'n': a cost must be a finite number" in problem
    assert ids_in(job("a.csv", "-k", 9, "--cost", "n", "--where", "id < 3").out) == [1, 2]


def test_each_group_whose_rows_run_out_is_named(engine):
    write("a.csv", "g,n\n" + "web,100\n" * 200 + "maths,100\n" * 20 + "code,5\n")
    notes = job("a.csv", "-k", 6000, "--by", "g", "--cost", "n", engine=engine).err
    assert "the group 'maths' is unspent, since the rows ran out; they cost 2,000 in all" in notes
    assert ("'code' is unspent" in notes, "'web'" in notes) == (True, False)


def test_the_two_warnings():
    write("a.csv", "id,n\n1,6\n2,6\n3,6\n")
    assert "40% of the budget is unspent" in job("a.csv", "-k", 10, "--cost", "n").err
    assert "3 rows cost more than their whole budget" in job("a.csv", "-k", 5, "--cost", "n").err
    for budget in (0, 6, 13, 19):  # Nothing is left, or under a tenth is.
        assert "budget" not in job("a.csv", "-k", budget, "--cost", "n").err
