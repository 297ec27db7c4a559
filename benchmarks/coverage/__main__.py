from benchmarks.coverage.tables import main

main()
