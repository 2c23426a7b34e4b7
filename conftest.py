"""Settings for the tests, and for the examples in docstrings."""

import gc
import zlib

import jax

jax.config.update("jax_enable_x64", True)
# Nearly all of the tests' time is compiling, and none of them is timed.
jax.config.update("jax_disable_most_optimizations", True)
# Tracing makes millions of objects, and few of them are in cycles.
gc.set_threshold(100_000, 20, 100)


def pytest_addoption(parser):
    parser.addoption("--every", type=int, default=1, help="run a fixed sample of 1 in N slow tests")


def pytest_collection_modifyitems(config, items):
    def is_sampled(item):
        is_slow = item.get_closest_marker("slow") is not None
        return not is_slow or zlib.crc32(item.nodeid.encode()) % config.getoption("every") == 0

    config.hook.pytest_deselected(items=[item for item in items if not is_sampled(item)])
    items[:] = filter(is_sampled, items)
