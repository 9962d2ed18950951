"""Subcommands. Each imports its machinery when it runs, so that `gridfence --help` stays quick."""
