// The status page. These modules are served as they are, with no build step.

import { setUpAccount } from "./account.js";
import { refreshFiles, setUpFiles, watchFiles } from "./files.js";
import { watchNode } from "./status.js";
import { setUpUploads } from "./uploads.js";

setUpAccount(refreshFiles);
setUpFiles();
setUpUploads();
watchFiles();
watchNode();
