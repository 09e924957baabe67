# SPDX-License-Identifier: GPL-2.0-or-later
"""Fixtures and options for the system and lab tests."""

import os

import pytest

from tests.lib import Harness

_open_harnesses: list[Harness] = []


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_sessionstart():
    """Python's readline sets this behind the back of os.environ, and the CLI would obey it."""
    os.unsetenv("COLUMNS")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    """Adds the logs of every daemon and guest to the report on a failure."""
    report = (yield).get_result()
    if report.failed:
        for harness in _open_harnesses:
            report.sections.extend(harness.logs().items())


def _open_harness():
    with Harness() as harness:
        _open_harnesses.append(harness)
        yield harness
        _open_harnesses.remove(harness)


@pytest.fixture
def harness():
    yield from _open_harness()


@pytest.fixture(scope="module")
def module_harness():
    """For guests that the tests of one file share, since a boot costs seconds."""
    yield from _open_harness()
