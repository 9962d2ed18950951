"""`python -m gridfence_shared` is the `gridfence` command."""

from gridfence_shared.cli import main

if __name__ == "__main__":
    main()
