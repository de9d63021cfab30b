"""Every public function has an example in its docstring, and every example runs."""

import doctest
import inspect

import pytest

import cvxkl

PUBLIC = [
    getattr(module, name)
    for module in (cvxkl, cvxkl.mirror)
    for name in module.__all__
    if callable(getattr(module, name))
]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_the_examples_of_a_public_name_run(public):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # The globals are empty, so that an example can be pasted as it stands.
    for test in doctest.DocTestFinder().find(public, globs={}):
        runner.run(test)
    assert not runner.failures
    if inspect.isfunction(public):
        assert runner.tries and all(
            word in public.__doc__ for word in ("Parameters\n", "Examples\n")
        )
