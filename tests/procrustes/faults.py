"""A fault to plant in the Procrustes model, which a test of its samplers must find."""

from gbalign.procrustes import sampling
from gbalign.procrustes.data import prepare


def drop_the_noise_jacobian(monkeypatch):
    """Cancel the coordinates' factor σ^(2 + n_free) through the data, which spares compiling again."""

    def faulty(*arguments):
        data, start = prepare(*arguments)
        return data._replace(n_absorbed=data.n_absorbed - 2 - data.n_free), start

    monkeypatch.setattr(sampling, "prepare", faulty)
