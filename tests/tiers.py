"""The quick tier: one case of each test, and no test that is marked as slow."""

from collections import defaultdict


def quick_tier(items):
    """The tests of a file take their cases from all along the lists, so that together they meet most of them."""
    files = defaultdict(lambda: defaultdict(list))
    for item in items:
        if not item.get_closest_marker("slow"):
            files[item.path][item.originalname].append(item)
    return [
        cases[len(cases) * number // len(tests)]
        for tests in files.values()
        for number, cases in enumerate(tests.values())
    ]
