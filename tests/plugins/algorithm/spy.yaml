_target_: spies.Spy
extra: null
