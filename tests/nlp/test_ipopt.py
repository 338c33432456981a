import casadi as ca
import numpy as np
import pytest

from optune import InputError
from optune.nlp import ipopt
from optune.nlp.ipopt import Ipopt, backend_name


@pytest.fixture(params=["casadi", "cyipopt"])
def backend(request):
    pytest.importorskip(request.param)
    return request.param


def test_problem_71_of_hock_and_schittkowski(backend, capfd):
    x = ca.SX.sym("x", 4)
    objective = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    solver = Ipopt(x, objective, ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x)), backend=backend)

    result = solver.solve(np.array([1.0, 5, 5, 1]), (np.ones(4), np.full(4, 5.0)), ([25, 40], [np.inf, 40]))

    assert (solver.backend, result.status) == (backend, "solved")
    assert result.objective == pytest.approx(17.0140173, rel=1e-7)
    np.testing.assert_allclose(result.x, [1, 4.7429994, 3.8211503, 1.3794082], rtol=1e-6)
    assert 0 < result.iterations < 15  # a wrong Hessian would take longer
    assert capfd.readouterr() == ("", "")


def test_one_solver_serves_any_parameters_and_reports_infeasibility(backend):
    x, radius = ca.SX.sym("x", 2), ca.SX.sym("radius")
    solver = Ipopt(x, x[0] + x[1], ca.sumsqr(x) - radius**2, parameters=radius, backend=backend)

    def solve(lowest, value):
        return solver.solve(np.ones(2), (np.full(2, lowest), np.full(2, np.inf)), ([-np.inf], [0]), np.array([value]))

    for value in (1.0, 3.0):
        assert solve(-np.inf, value).objective == pytest.approx(-(2**0.5) * value, rel=1e-6)
    assert solve(2.0, 1.0).status == "infeasible"
    assert not solve(2.0, 1.0).converged


def test_without_cyipopt_auto_takes_casadi_and_asking_for_it_is_explained(monkeypatch):
    monkeypatch.setattr(ipopt, "_has_cyipopt", lambda: False)
    assert backend_name("auto") == "casadi"
    with pytest.raises(InputError, match="not installed"):
        backend_name("cyipopt")
