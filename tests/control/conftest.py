import live_town
import pytest

import diffsignal as ds


@pytest.fixture(scope="session")
def net(tmp_path_factory):
    return live_town.build(tmp_path_factory.mktemp("town"))


@pytest.fixture(scope="session")
def problem(net):
    return live_town.problem_at(live_town.scenario(net.parent, net))


@pytest.fixture(scope="session")
def site(problem):
    return ds.site_of(problem)
