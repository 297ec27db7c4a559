from tajax.cli import main

main()
