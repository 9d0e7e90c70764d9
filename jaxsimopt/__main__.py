"""`python -m jaxsimopt` is the `jaxsimopt` command."""

from jaxsimopt.cli import main

if __name__ == "__main__":
    main()
