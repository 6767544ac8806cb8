import pytest

from tests.every_design.routes import Routes, write_population


@pytest.fixture(scope="package")
def routes(tmp_path_factory):
    return Routes(write_population(tmp_path_factory.mktemp("population")))
