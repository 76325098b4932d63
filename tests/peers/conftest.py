"""The scripts need packages that the tests do not."""

collect_ignore = ["scripts"]
