from gpuagg.cli import main

main()
