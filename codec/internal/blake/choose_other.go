package blake

func choose() hasher { return portable{} }
