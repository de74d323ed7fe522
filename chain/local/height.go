package local

// Height returns the number of the replica's last entry. What the Ledger's reads give changes only with it. It costs no I/O.
func (l *Ledger) Height() uint64 { return l.db.Tip().Height() }
