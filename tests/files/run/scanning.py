"""One pass by hand, for tests that plan once and draw many times."""

from functools import partial

from shardsample.files.run.scan import Scan
from shardsample.files.run.select import Selection
from shardsample.tallies.strata import Strata


def scanned(request, splits=()):
    return Scan(request, partial(Strata, request.design)).add(splits)


def selected(request, splits):
    return Selection(scanned(request, splits))
