package local

// AgeIdentity is chain.Wallet.AgeIdentity for the account's wallet. Package client encrypts to it.
func (a *Account) AgeIdentity() string { return a.wallet.AgeIdentity() }
