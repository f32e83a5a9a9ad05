"""Programs that go to HiGHS: linear ones, and any with integers."""
