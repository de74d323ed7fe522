# The settings of the walrusd service. The keys are the names of the flags in `walrusd --help`.

# A node that first starts without "join" founds a network of its own.
# To join one, give the address that one of its nodes has printed.
#join: /ip4/192.0.2.1/tcp/31416/p2p/PEER_ID

# The most that the node stores.
#capacity: 2TB
