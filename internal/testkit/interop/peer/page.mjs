// The peer in a browser: the script of index.html.
import { read, store } from './blobs.mjs';
import { wallet, withNetwork } from './ledger.mjs';

const result = document.getElementById('result');

// Runs `action` with the network and a form's fields when the form is sent, and shows the text or element that it returns.
function onSubmit(formId, action) {
  document.getElementById(formId).onsubmit = (event) => {
    event.preventDefault();
    const fields = new FormData(event.target);
    result.replaceChildren('Working…');
    withNetwork(document.getElementById('address').value, (network) => action(network, fields))
      .catch((error) => `Failed: ${error.message}`)
      .then((outcome) => result.replaceChildren(outcome));
  };
}

onSubmit('store', async (network, fields) => {
  const sender = await wallet(await fields.get('wallet').text());
  return `Stored ${await store(network, sender, new Uint8Array(await fields.get('file').arrayBuffer()), true)}`;
});

onSubmit('read', async (network, fields) => {
  const blob = new Blob([await read(network, fields.get('blob'))], { type: 'application/octet-stream' });
  return Object.assign(document.createElement('a'), {
    href: URL.createObjectURL(blob),
    download: fields.get('blob'),
    textContent: `Save ${blob.size} bytes`,
  });
});
