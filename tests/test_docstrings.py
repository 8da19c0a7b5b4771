"""Public docstrings agree with their signatures, and their examples run."""

import dataclasses
import doctest
import importlib
import inspect

import mne
import pytest
from numpydoc.docscrape import NumpyDocString
from pydantic import BaseModel

PACKAGES = (
    "tmsnet",
    "tmsnet.clean",
    "tmsnet.connectivity",
    "tmsnet.emg",
    "tmsnet.group",
    "tmsnet.head",
    "tmsnet.io",
    "tmsnet.pipeline",
    "tmsnet.report",
    "tmsnet.simulate",
    "tmsnet.source",
    "tmsnet.stats",
    "tmsnet.tep",
    "tmsnet.viz",
)


def public_functions(package):
    """The package's functions, and the methods that tmsnet gives its classes, by name."""
    module, found = importlib.import_module(package), {}
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isclass(value):
            own = [base for base in value.__mro__ if base.__module__.startswith("tmsnet")]
            members = {key for base in own for key in vars(base) if not key.startswith("_")}
            for key in sorted(members):
                if inspect.isroutine(method := getattr(value, key, None)):
                    found[f"{package}.{name}.{key}"] = method
        elif inspect.isroutine(value):
            found[f"{package}.{name}"] = value
    return found


def public_classes(package):
    module = importlib.import_module(package)
    values = {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    return {name: value for name, value in values.items() if inspect.isclass(value)}


def faults(function):
    """How a function's docstring falls short of its signature."""
    doc, signature = NumpyDocString(inspect.getdoc(function) or ""), inspect.signature(function)
    expected = [name for name in signature.parameters if name != "self"]
    documented = [entry.name.lstrip("*") for entry in doc["Parameters"]]
    found = [] if any(doc["Summary"]) else ["no summary"]
    if documented != expected:
        found.append(f"documents {documented}, but takes {expected}")
    for section in ("Parameters", "Returns", "Yields", "Raises"):
        found += [f"{e.name or e.type} is not described" for e in doc[section] if not any(e.desc)]
    returns = signature.return_annotation not in (None, "None")
    if returns != bool(doc["Returns"] or doc["Yields"]):
        found.append("no Returns" if returns else "documents a result, but returns nothing")
    return found


def failed_examples(function):
    """doctest's report on the examples that fail. They get no names but those they import."""
    test = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    report = []
    with mne.use_log_level("warning"):
        doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    return "".join(report)


FUNCTIONS = {name: f for package in PACKAGES for name, f in public_functions(package).items()}
CLASSES = {name: c for package in PACKAGES for name, c in public_classes(package).items()}
EXAMPLES = {f: name for name, f in FUNCTIONS.items() if ">>>" in (f.__doc__ or "")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_agrees_with_signature(name):
    assert faults(FUNCTIONS[name]) == []


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_each_field_and_property(name):
    value = CLASSES[name]
    if issubclass(value, BaseModel):
        section, fields = "Parameters", list(value.model_fields)
    else:
        section, fields = "Attributes", [field.name for field in dataclasses.fields(value)]
    doc = NumpyDocString(inspect.getdoc(value))
    assert any(doc["Summary"])
    described = [entry.name for entry in doc[section] if any(entry.desc)]
    assert described == [field for field in fields if not field.startswith("_")]
    properties = {k: v for k, v in vars(value).items() if isinstance(v, property) and k[0] != "_"}
    assert [key for key, found in properties.items() if not found.__doc__] == []


@pytest.mark.parametrize("name", EXAMPLES.values())
def test_example_runs_as_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if report := failed_examples(FUNCTIONS[name]):
        pytest.fail(report, pytrace=False)


def test_methods_and_decorated_functions_are_checked():
    assert {"tmsnet.source.Inverse.apply", "tmsnet.clean.clean_recording"} <= set(FUNCTIONS)


GOOD = """Scale a value.

Parameters
----------
value
    In V.
gain
    A factor.

Returns
-------
float
    In V, too.
"""


@pytest.mark.parametrize(
    ("docstring", "expected"),
    [
        (GOOD, []),
        (GOOD.replace("Scale a value.", ""), ["no summary"]),
        (GOOD.replace("gain", "size"), ["documents ['value', 'size']"]),
        (GOOD.replace("gain\n    A factor.\n", ""), ["documents ['value']"]),
        (GOOD.replace("\nvalue", "\ngain").replace("gain\n    A", "value\n    A"), ["['gain', "]),
        (GOOD.replace("    In V.\n", ""), ["value is not described"]),
        (GOOD.partition("Returns")[0], ["no Returns"]),
        (None, ["no summary", "documents []", "no Returns"]),
    ],
    ids=["good", "summary", "renamed", "missing", "order", "undescribed", "returns", "none"],
)
def test_a_bad_docstring_is_found(docstring, expected):
    def scale(value: float, *, gain: float) -> float:
        return gain * value

    scale.__doc__ = docstring
    for fault, words in zip(faults(scale), expected, strict=True):
        assert words in fault


def test_a_wrong_example_is_found():
    def add():
        """
        >>> 1 + 1
        3
        """

    assert "Failed example" in failed_examples(add)
