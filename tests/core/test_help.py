"""What a user sees of the estimators in `help`, in an editor and at a prompt."""

import inspect
import pickle
import pydoc
import re
from abc import ABC
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rlslab
from rlslab import InputError, registry
from rlslab.inputs.rows import Shape
from rlslab.settings import number

BUILT_IN = pytest.mark.parametrize(
    "plugin", [p for p in registry.plugins("estimator").values() if p.is_built_in()]
)
X, Y = np.column_stack([np.ones(5), np.arange(5.0)]), [1, 3, 2, 5, 4]


@BUILT_IN
def test_help_and_the_signature_show_every_setting(plugin):
    declared, text = plugin.declared(), " ".join(inspect.getdoc(plugin).split())
    parameters = inspect.signature(plugin).parameters
    assert {k: p.default for k, p in parameters.items()} == {
        k: setting.default for k, setting in declared.items()
    }
    for key, setting in declared.items():
        assert f"{key} : default {setting.default!r} {setting.help}" in text


@BUILT_IN
def test_so_does_an_editor(plugin):
    jedi = pytest.importorskip("jedi")
    project = jedi.Project(Path(rlslab.__file__).parents[1])
    script = jedi.Script(f"import rlslab\nrlslab.{plugin.__name__}(", project=project)
    (signature,) = script.get_signatures()
    assert {parameter.name for parameter in signature.params} == set(plugin.declared())


def test_a_plugin_gets_a_signature_unless_it_has_its_own():
    class Plain(rlslab.Estimator, ABC):
        """A plugin."""

        mu = number(0.5, "step size")

    class Own(Plain):
        def __init__(self, speed):
            super().__init__(mu=speed)

    assert str(inspect.signature(Plain)) == "(*, theta0=0.0, mu=0.5)"
    assert str(inspect.signature(Own)) == "(speed)"
    assert Plain.summary() == "A plugin."


def test_hooks_are_shown_to_authors_only():
    user, author = (pydoc.plain(pydoc.render_doc(c)) for c in (rlslab.Kalman, rlslab.Estimator))
    # Newer versions of Python fold a long signature.
    user, author = (re.sub(r"\(\s*\|\s*self", "(self", text) for text in (user, author))
    for hook in ("step(self", "remarks(self", "new_backend(self"):
        assert hook not in user
        assert author.index("update(self") < author.index(hook)
    assert {"update", "run", "theta", "q", "replace"} <= set(dir(rlslab.Kalman()))


def test_public_methods_document_their_parameters():
    functions = [rlslab.make_estimator, rlslab.load, rlslab.forgetting, rlslab.prior_covariance]
    for owner in (rlslab.RLS, rlslab.Trace):
        members = inspect.getmembers(owner, inspect.isfunction)
        functions += [function for name, function in members if not name.startswith("_")]
    for function in functions:
        lines = [line.lstrip("*") for line in inspect.getdoc(function).splitlines()]
        assert inspect.signature(function).parameters.keys() - {"self"} <= {
            name for line in lines for name in line.partition(" : ")[0].split(", ")
        }


def test_messages_use_pythons_names():
    with pytest.raises(InputError, match=r"^q is -1"):
        rlslab.Kalman(q=-1)
    with pytest.warns(rlslab.WindupWarning, match="Make window longer"):
        rlslab.Window(window=3).run(np.vstack([X, X]), [*Y, *[np.nan] * 5])


def test_coefficients():
    estimator = rlslab.RLS(p0=np.inf)
    with pytest.raises(InputError, match="no data"):
        estimator.coefficients()
    estimator.run({"const": X[:, 0], "s": X[:, 1]}, Y)
    reach = 1.644854 * 0.346410
    expected = [0.8, 0.346410, 0.8 - reach, 0.8 + reach]
    assert_allclose(estimator.coefficients(level=0.9).loc["s"], expected, atol=1e-6)


def test_a_trace_shows_and_plots_itself():
    trace = rlslab.RLS(p0=np.inf).run({"const": X[:, 0], "<s>": X[:, 1]}, Y, stderr=True)
    assert repr(trace).splitlines()[-1].split() == ["<s>", "0.8", "0.34641"]
    assert "<td>&lt;s&gt;</td><td>0.8</td>" in trace._repr_html_()
    drawn = [line.get_ydata() for axes in trace.plot().axes for line in axes.lines]
    assert any(np.array_equal(values, trace.theta[:, 1]) for values in drawn)
    wide = np.random.default_rng(0).standard_normal((2000, 100))
    assert len(repr(rlslab.NLMS().run(wide, wide[:, 0]))) < 600
    assert "without rows" in repr(rlslab.RLS().run([], []))


def test_pickles_find_public_classes_where_the_first_release_had_them():
    assert pickle.loads(b"crlslab.estimators.trace\nTrace\n.") is rlslab.Trace
    assert pickle.loads(b"crlslab.estimators.rows\nArxOrders\n.") is rlslab.ArxOrders


def test_an_estimator_is_rebuilt_for_its_data_only_if_it_has_been_used():
    estimator = rlslab.RLS()
    assert estimator.prepared_for(Shape(2), frozenset(), None) is estimator
    estimator.run(X, Y)
    assert estimator.prepared_for(Shape(2), frozenset(), None).steps == 0
