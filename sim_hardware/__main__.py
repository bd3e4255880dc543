from sim_hardware.cli import main

main()
