from irsd.cli import main

main()
