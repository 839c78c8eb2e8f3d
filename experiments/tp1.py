"""The paper's test problem 1."""

from experiments.paper import command

main = command("tp1")

if __name__ == "__main__":
    main()
