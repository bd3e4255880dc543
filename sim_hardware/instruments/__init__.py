"""What a config's [[radios]] talk to: an analyser, 5G stacks, and serial shells."""
