from cosreg.command import main

main()
