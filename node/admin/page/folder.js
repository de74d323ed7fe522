// Folders from the user's disk, and the tar archive in which the node takes one.
//
// A folder's contents are { entries, unreadable }. An entry has a path within the folder and, unless it is an empty
// folder, a file. unreadable has the paths that the browser would not give.

import { Failure } from "./api.js";

const maxEntries = 100000;

function checkCount(entries) {
  if (entries > maxEntries) throw new Failure(`It has over ${maxEntries.toLocaleString("en")} files. Add its subfolders one by one.`, { final: true });
}

// readDropped lists a FileSystemDirectoryEntry.
export async function readDropped(top, signal) {
  const contents = { entries: [], unreadable: [] };
  const call = (object, method) => new Promise((resolve, reject) => { object[method](resolve, reject); });
  let seen = 0;
  async function walk(folder, prefix) {
    const reader = folder.createReader();
    let empty = true;
    for (let batch; (batch = await call(reader, "readEntries")).length; empty = false) {
      checkCount(seen += batch.length);
      for (const entry of batch) {
        signal.throwIfAborted();
        const path = prefix + entry.name;
        try {
          if (entry.isDirectory) await walk(entry, `${path}/`);
          else contents.entries.push({ path, file: await call(entry, "file") });
        } catch (error) {
          if (signal.aborted || error instanceof Failure) throw error;
          contents.unreadable.push(path);
        }
      }
    }
    if (empty && prefix) contents.entries.push({ path: prefix });
  }
  await walk(top, "");
  return contents;
}

// readChosen lists the files from a folder chooser, which gives no empty folders.
export function readChosen(files) {
  checkCount(files.length);
  return { entries: files.map((file) => ({ path: file.webkitRelativePath.replace(/^[^/]*\//, ""), file })), unreadable: [] };
}

const block = 512;
const utf8 = (text) => new TextEncoder().encode(text);
const padding = (length) => new Uint8Array((block - (length % block)) % block);

function header(type, mode, length) {
  const bytes = new Uint8Array(block);
  const octal = (number, digits) => number.toString(8).padStart(digits, "0");
  // The name, the mode, the size, the checksum as it counts in itself, the type and the format, by their offsets
  for (const [offset, text] of [[0, "x"], [100, octal(mode, 7)], [124, octal(length, 11)], [148, " ".repeat(8)], [156, type], [257, "ustar\x0000"]]) {
    bytes.set(utf8(text), offset);
  }
  bytes.set(utf8(`${octal(bytes.reduce((sum, byte) => sum + byte), 6)}\0`), 148);
  return bytes;
}

// A PAX record begins with its own length in bytes, which includes those digits.
function record(key, value) {
  const rest = ` ${key}=${value}\n`;
  const length = utf8(rest).length;
  return `${length + String(length + String(length).length).length}${rest}`;
}

// archive only refers to the files, so the browser reads them from the disk as it sends. Browsers tell no permissions,
// and no time for a folder, so an empty one gets that of the newest file.
export function archive(entries) {
  const newest = entries.reduce((time, { file }) => Math.max(time, file?.lastModified ?? 0), 0);
  return new Blob([
    ...entries.flatMap(({ path, file }) => {
      const records = utf8(record("path", path) + record("mtime", ((file?.lastModified ?? newest) / 1000).toFixed(3)));
      const described = [header("x", 0, records.length), records, padding(records.length)];
      return file ? [...described, header("0", 0o644, file.size), file, padding(file.size)] : [...described, header("5", 0o755, 0)];
    }),
    new Uint8Array(2 * block),
  ]);
}
