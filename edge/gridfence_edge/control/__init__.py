"""The decisions of one control cycle, free of sockets, files and clocks."""
