from ionocal.cli import main

main()
