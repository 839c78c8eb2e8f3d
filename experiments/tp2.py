"""The paper's test problem 2."""

from experiments.paper import command

main = command("tp2")

if __name__ == "__main__":
    main()
