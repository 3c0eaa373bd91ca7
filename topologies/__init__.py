"""The Mininet Big Switch: private namespaces, a private Open vSwitch, and strict-priority queues.

Start a program with `isolation.isolated`; in it, `with bigswitch.BigSwitch(spec.SwitchSpec(...))` builds
the fabric. `cofair.experiments.Testbed` does both, and adds the controller.
"""
