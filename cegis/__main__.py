from cegis.cli import main

main()
