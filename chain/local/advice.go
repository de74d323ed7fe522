package local

import "github.com/walrusd/walrusd/chain/local/internal/ledgerdb"

// These texts tell an operator how to repair a ledger. Each must be safe even if the diagnosis is wrong. Any
// one node may hold the only good ledger, with the only slivers of a blob in the same directory, so none says
// to delete a file or to empty a directory.
const (
	renameLedger = "rename its " + ledgerdb.FileName + " (keep the file)"

	forkAdvice = "Delete nothing: either side may hold the only record of some blobs. " +
		"If the founder was started on an old copy of its data, a member holds the original history, usually the one that ends earlier in time: " +
		refoundAdvice + ". Do the same on each member that had followed the founder since. " +
		"Only if you are sure that the founder's history is the one to keep, stop the member that disagrees, " + renameLedger +
		" and start it with --join and the founder's address. To undo either, stop the node and swap the renamed file back"

	refoundAdvice = "stop the founder, " + renameLedger + " and start it with --join and that member's address"

	restoreAdvice = "if it was started without its data, stop it and bring that back; if the data is lost, start it with its key, a new --data-dir and --join with a member's address"

	damageAdvice = "Delete nothing. If the network has another node, stop this one, " + renameLedger +
		" and start it with --join and that node's address. If not, rename the file and put your newest copy in its place; without one, `walrusd salvage` gets the blobs out of the data directory"

	divergedAdvice = "upgrade walrusd to the voters' release. If that does not help, stop this node, " + renameLedger +
		" and start it with --join and a voter's address"
)
