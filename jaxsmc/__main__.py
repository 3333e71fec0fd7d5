from jaxsmc.cli import main

main()
