"""Clusters and covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import gls_residual

import pcs_jax as pcs

CELLS, DID = ["state", "period"], ({"state": 1}, {"period": 1})


def panel(rng, studies, stores, effect=0.0):
    study, store, period = np.indices((studies, stores, 2)).reshape(3, -1)
    state = (store < 0.6 * stores).astype(int)
    own = rng.normal(0, 2, (studies, stores))[study, store]
    x, z = rng.normal(state, 1), rng.normal(size=len(store))
    y = own + effect * state * period + rng.normal(0, 1 + state)
    columns = {"study": study, "state": state, "period": period, "y": y, "x": x, "z": z}
    return pd.DataFrame(
        columns | {"store": np.char.add("s", store.astype(str)), "w": rng.uniform(1, 3, len(y))}
    )


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"cluster": "store", "cluster_type": "CR1"}, "cluster"),
        (
            {"cluster": "store", "cluster_type": "CR1", "covariates": ["x", "z"], "weights": "w"},
            "cluster",
        ),
        ({"covariates": ["x", "z"]}, "HC2"),
        ({"covariates": ["x"], "weights": "w"}, "HC2"),
        ({"covariates": ["x"], "variance": "pooled"}, "nonrobust"),
    ],
)
def test_standard_errors_match_statsmodels(rng, options, kind):
    data = panel(rng, 2, 30)
    data.loc[[3, 70], "y"] = np.nan
    result = pcs.fit(data, "y", CELLS, by="study", **options)
    for study, rows in data.dropna().groupby("study"):
        weight = rows.w if "weights" in options else np.ones(len(rows))
        x = rows[options.get("covariates", [])].to_numpy()
        design = np.column_stack(
            [np.eye(4)[2 * rows.state + rows.period], x - np.array(weight) @ x / weight.sum()]
        )
        extra = (
            {"cov_kwds": {"groups": rows.store.factorize()[0]}, "use_t": True}
            if kind == "cluster"
            else {}
        )
        model = sm.WLS(rows.y.to_numpy(), design, np.array(weight)).fit(cov_type=kind, **extra)
        table = result.tidy().query(f"study == {study}")
        assert_allclose([table["mean"], table.se], [model.params[:4], model.bse[:4]], rtol=1e-9)
        residual, wald = gls_residual(model.params[:4], model.cov_params()[:4, :4], np.ones((4, 1)))
        assert_allclose(table.estimate, model.params[:4] - residual / (1 + wald))
        assert_allclose(result.predict(rows), design @ np.append(table.estimate, model.params[4:]))
        test, did = model.t_test([1, -1, -1, 1] + [0] * x.shape[1]), result.did(*DID).iloc[study]
        assert_allclose([did.raw, did.se], [test.effect.item(), test.sd.item()])
        if kind != "HC2":
            assert_allclose(did.p_value, test.pvalue)


@pytest.mark.slow
def test_clustered_differences_in_differences_cover(rng):
    data = panel(rng, 10_000, 50, effect=1.0)
    did = pcs.fit(data, "y", CELLS, by="study", cluster="store").did(*DID)
    assert 0.94 <= ((did.lower < 1) & (did.upper > 1)).mean() <= 0.96
    assert ((did.lower < did.estimate) & (did.estimate < did.upper)).all()


def test_two_clusters_give_one_degree_of_freedom(rng):
    data = panel(rng, 1, 400, effect=3.0)
    data["half"] = np.arange(800) // 2 % 2
    did = pcs.fit(data, "y", CELLS, cluster="half", method="ols").did(*DID).iloc[0]
    assert did.dof == 1 and did.p_value > 0.005
    with pytest.raises(ValueError, match="more clusters than cells"):
        pcs.fit(data, "y", CELLS, cluster="half")
    with pytest.raises(ValueError, match="within one cluster"):
        pcs.fit(data, "y", CELLS, cluster="state", method="ols")


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (CELLS, {"cluster": "store", "method": "ridge"}, "james_stein or ols or pcs"),
        (CELLS, {"cluster": "store", "variance": "pooled"}, "cannot be used with cluster"),
        (["store"], {"covariates": "state"}, "use it as a target"),
        (["store", "period"], {"covariates": "x"}, "limited to 2,000 cells"),
    ],
)
def test_what_cannot_be_done_says_what_to_do(rng, groups, options, message):
    with pytest.raises(ValueError, match=message):
        pcs.fit(panel(rng, 1, 1001), "y", groups, **options)
