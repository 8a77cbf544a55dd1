"""`python -m voltloop_services` is the `voltloop` command."""

from voltloop_services.cli.main import main

if __name__ == "__main__":
    main()
