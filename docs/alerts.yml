# Example Prometheus alert rules, for nodes scraped as job "walrusd".
groups:
  - name: walrusd
    rules:
      - alert: WalrusNodeDown
        expr: up{job="walrusd"} == 0
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} does not answer. Start it; it heals what it has missed."
      - alert: WalrusNodeNotActive
        expr: walrus_node_status{status=~"starting|syncing"} == 1
        for: 2h
        annotations:
          summary: "{{ $labels.instance }} is still {{ $labels.status }}. Run `walrusd doctor` there."
      - alert: WalrusChainStalled
        expr: walrus_chain_stalled == 1
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} cannot follow the chain. chain.error in /v1/health says why."
      - alert: WalrusVoterMissing
        expr: walrus_voters_missing > 0
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} does not reach every voter. `walrus health` names them, and says whether writes are possible."
      - alert: WalrusLedgerForked
        expr: walrus_chain_forked == 1
        annotations:
          summary: "{{ $labels.instance }} reports a forked ledger. Delete nothing; `walrusd doctor` there gives the way out."
      - alert: WalrusBlobsUnreadable
        expr: walrus_unreadable_blobs > 0
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} cannot read {{ $value }} certified blobs. Delete no data directory; `walrus health` names them."
      - alert: WalrusBlobsExpiring
        expr: max by (job) (walrus_expiring_blobs) > 0
        for: 1h
        annotations:
          summary: "{{ $value }} blobs expire within seven epochs. Run `walrus keep` or `walrus extend` for those that you want."
      - alert: WalrusBytesSetAside
        expr: walrus_set_aside_bytes > 0
        for: 6h
        annotations:
          summary: "{{ $labels.instance }} keeps bytes that may be the last copy. Keep its data directory; `walrus health` says why."
      - alert: WalrusShardsIncomplete
        expr: walrus_missing_shards > 0
        for: 6h
        annotations:
          summary: "{{ $labels.instance }} lacks slivers in {{ $value }} shards. `walrus info` says how many failures are still survived."
      - alert: WalrusNodeFull
        expr: walrus_full == 1
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} is full. Raise its --capacity, or free disk space outside its data directory."
      - alert: WalrusNodeWarns
        expr: walrus_warnings > 0
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} needs its operator. `walrus health` shows the warning."
      - alert: WalrusEpochChangeStuck
        expr: walrus_epoch_changing == 1
        for: 6h
        annotations:
          summary: "No quorum has taken over its shards. `walrus health` shows who is down, full or behind."
      - alert: WalrusHealingStuck
        expr: min_over_time(walrus_missing_blobs[1h]) > 0 and increase(walrus_healed_bytes_total[1h]) == 0
        annotations:
          summary: "{{ $labels.instance }} has lacked blobs for an hour and healed none. See `walrus health --detail`."
      - alert: WalrusDamagedData
        expr: increase(walrus_damaged_slivers_total[1d]) > 0
        annotations:
          summary: "{{ $labels.instance }} found damaged slivers. It heals them if other nodes hold enough; check its disk."
      - alert: WalrusDiskLow
        expr: walrus_disk_free_bytes < 5 * 2^30
        for: 15m
        annotations:
          summary: "{{ $labels.instance }} has under 5 GiB free, and will soon refuse writes."
      - alert: WalrusNearCapacity
        expr: walrus_stored_bytes / (walrus_capacity_bytes > 0) > 0.9
        for: 15m
        annotations:
          summary: "{{ $labels.instance }} has used 90% of its --capacity. Raise it, or add a node."
      - alert: WalrusNoPeers
        expr: walrus_p2p_peers == 0 and walrus_committee_members > 1
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} is cut off from the other members. Run `walrusd doctor` there."
      - alert: WalrusNodeRefusing
        expr: sum by (instance, outcome) (rate(walrus_requests_total{outcome=~"BUSY|INTERNAL|NO_SPACE"}[10m])) > 0.1
        for: 15m
        annotations:
          summary: "{{ $labels.instance }} keeps refusing peers with {{ $labels.outcome }}. Read its log."
      - alert: WalrusGatewayFailing
        expr: >-
          sum by (instance) (rate(walrus_gateway_requests_total{code=~"429|5.."}[10m]))
          / sum by (instance) (rate(walrus_gateway_requests_total[10m])) > 0.05
        for: 15m
        annotations:
          summary: "Over 5% of the requests to {{ $labels.instance }} fail. See `walrus health`."
