"""Tables whose rows are chosen from their logs draw independently of one another."""

import numpy as np
import pyarrow as pa
from deltalake import write_deltalake

from shardsample import sample_files
from shardsample.files.run import plan
from tests.uniformity import assert_no_echo, rejected

ROWS = 2000


def test_twin_tables_do_not_share_their_draws(here, monkeypatch):
    for number, name in enumerate("ab"):
        write_deltalake(name, pa.table({"id": number * ROWS + np.arange(ROWS)}))

    def drawn():
        ids = sample_files(["a", "b"], ROWS, seed=1, workers=1).to_arrow()["id"]
        return np.isin(np.arange(2 * ROWS), ids.to_numpy())

    assert_no_echo(drawn())
    choose = plan._choose
    monkeypatch.setattr(plan, "_choose", lambda design, k, _, count: choose(design, k, 0, count))
    with rejected():
        assert_no_echo(drawn())
