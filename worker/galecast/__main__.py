from galecast.cli import main

main()
