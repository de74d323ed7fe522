// How the contracts share out shards.

// shardCounts is D'Hondt with a cap. stakes are bigints, in the active set's
// order, which settles ties.
export function shardCounts(stakes, shards) {
  const cap = stakes.length >= 20 ? Math.floor(shards / 10) : Math.ceil((2 * shards) / stakes.length);
  const quota = stakes.reduce((a, b) => a + b) / BigInt(shards + 1) + 1n;
  const counts = stakes.map((stake) => Math.min(cap, Number(stake / quota)));
  const claim = (i) => (counts[i] < cap ? (stakes[i] << 64n) / BigInt(counts[i] + 1) : -1n);
  for (let left = shards - counts.reduce((a, b) => a + b); left > 0; left--) {
    counts[counts.reduce((best, _, i) => (claim(i) > claim(best) ? i : best), 0)]++;
  }
  return counts;
}

// reassign turns the old committee, a list of { key, value: shards } in order of
// ID, into one with the counts in targets, a Map in the active set's order.
export function reassign(old, targets) {
  const byID = (a, b) => (a.key < b.key ? -1 : 1);
  const newcomers = [...targets].filter(([key, count]) => count > 0 && !old.some((seat) => seat.key === key)).map(([key]) => ({ key, value: [] }));
  if (old.length === 0) {
    let next = 0;
    return newcomers.sort(byID).map(({ key }) => ({ key, value: Array.from({ length: targets.get(key) }, () => next++) }));
  }
  const free = [];
  const staying = [];
  for (const { key, value } of old) {
    const count = targets.get(key) ?? 0;
    free.push(...(count === 0 ? value : value.slice(count).reverse()));
    if (count > 0) staying.push({ key, value: value.slice(0, count) });
  }
  const seats = [...newcomers, ...staying];
  for (const { key, value } of seats) {
    while (value.length < targets.get(key)) value.push(free.pop());
  }
  return seats.sort(byID);
}
