// Uses index.html as a person would: stores a file, reads a blob, and posts what came of both.
const get = async (path) => (await fetch(path)).blob();
const result = document.getElementById('result');

function submit(form) {
  form.requestSubmit();
  return new Promise((resolve) => new MutationObserver(resolve).observe(result, { childList: true }));
}

function choose(input, content) {
  const chosen = new DataTransfer();
  chosen.items.add(new File([content], 'chosen'));
  input.files = chosen.files;
}

const { store, read } = document.forms;
const query = new URLSearchParams(location.search);
const report = new FormData();
try {
  await import('./page.js');
  document.getElementById('address').value = query.get('address');
  choose(store.wallet, await get('wallet'));
  choose(store.file, await get('file'));
  await submit(store);
  report.set('store', result.textContent);

  read.blob.value = query.get('blob');
  await submit(read);
  report.set('read', result.textContent);
  report.set('saved', await get(result.querySelector('a').href));
} catch (error) {
  report.set('error', String(error));
}
await fetch('report', { method: 'POST', body: report });
