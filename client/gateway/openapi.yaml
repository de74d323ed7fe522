openapi: 3.0.3
info:
  title: walrusd gateway
  version: "1"
  description: >-
    Walrus's publisher and aggregator API. Writes refuse unknown query parameters, and reads ignore them. On a read, a blob ID may
    also be a decimal number or the ID of an object for it.
    Every route that has GET also has HEAD, and may be read from any origin.
paths:
  /v1/blobs:
    put:
      operationId: storeBlob
      summary: Store the request's body as a blob.
      description: The token, or a JWT, is needed if the gateway has either. If not, only loopback may write.
      security: [{}, {token: []}]
      parameters: &storeParameters
        - {name: epochs, in: query, description: "The lifetime, the current epoch included.", schema: {oneOf: [{type: integer, minimum: 1}, {type: string, enum: [max]}], default: 1}}
        - {name: keep, in: query, description: "Renew the blob at every epoch change, whatever epochs says. Only a private network on rules 2 or later can.", schema: {type: boolean, default: false}}
        - {name: permanent, in: query, description: Nobody can delete the blob before it expires., schema: {type: boolean, default: false}}
        - {name: deletable, in: query, description: Changes nothing. It cannot go with permanent., schema: {type: boolean}}
        - {name: force, in: query, description: Make a new object even if the blob is stored for long enough., schema: {type: boolean, default: false}}
        - {name: reuse_resources, in: query, description: Use storage that the account owns before buying more., schema: {type: boolean, default: false}}
        - {name: send_object_to, in: query, description: "Make a new object, and hand it to this address.", schema: {$ref: "#/components/schemas/Hex"}}
        - {name: share, in: query, description: Shared objects are not supported., schema: {type: boolean, enum: [false]}}
        - {name: encoding_type, in: query, schema: {type: string, enum: [RS2]}}
        - {name: quilt_version, in: query, schema: {type: string, enum: [v1]}}
      requestBody:
        description: The bytes, whatever the content type. They may be chunked.
        content:
          application/octet-stream:
            schema: {type: string, format: binary}
      responses:
        "200":
          description: The blob is certified.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/StoreReply"}
        default: {$ref: "#/components/responses/Error"}
  /v1/blobs/{blob_id}:
    get:
      operationId: readBlob
      summary: Read a blob.
      parameters:
        - $ref: "#/components/parameters/BlobID"
        - $ref: "#/components/parameters/Strict"
        - $ref: "#/components/parameters/Skip"
        - $ref: "#/components/parameters/Range"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200": {$ref: "#/components/responses/Bytes"}
        "206": {$ref: "#/components/responses/Bytes"}
        "304": {description: The caller has these bytes.}
        default: {$ref: "#/components/responses/Error"}
  /v1/blobs/by-object-id/{object_id}:
    get:
      operationId: readBlobByObject
      summary: Read the blob of a blob object or shared blob, with its allowed attributes as headers.
      parameters:
        - {name: object_id, in: path, required: true, schema: {$ref: "#/components/schemas/Hex"}}
        - $ref: "#/components/parameters/Strict"
        - $ref: "#/components/parameters/Skip"
        - $ref: "#/components/parameters/Range"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200": {$ref: "#/components/responses/Bytes"}
        "206": {$ref: "#/components/responses/Bytes"}
        "304": {description: The caller has these bytes.}
        default: {$ref: "#/components/responses/Error"}
  /v1/blobs/{blob_id}/byte-range:
    get:
      operationId: readByteRange
      summary: Read a part of a blob, with a reply that caches keep.
      parameters:
        - $ref: "#/components/parameters/BlobID"
        - {name: start, in: query, required: true, schema: {type: integer, format: int64, minimum: 0}}
        - {name: length, in: query, required: true, schema: {type: integer, format: int64, minimum: 1}}
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200": {$ref: "#/components/responses/Bytes"}
        "304": {description: The caller has these bytes.}
        default: {$ref: "#/components/responses/Error"}
  /v1/quilts:
    put:
      operationId: storeQuilt
      summary: Store many files as one quilt.
      security: [{}, {token: []}]
      parameters: *storeParameters
      requestBody:
        description: Each field is a file, and its name the identifier.
        content:
          multipart/form-data:
            schema:
              type: object
              properties:
                _metadata: {type: string, description: 'JSON such as [{"identifier": "a", "tags": {"key": "value"}}].'}
              additionalProperties: {type: string, format: binary}
      responses:
        "200":
          description: The quilt is certified.
          content:
            application/json:
              schema:
                type: object
                required: [blobStoreResult, storedQuiltBlobs]
                properties:
                  blobStoreResult: {$ref: "#/components/schemas/StoreReply"}
                  storedQuiltBlobs:
                    type: array
                    items:
                      type: object
                      required: [identifier, quiltPatchId, range]
                      properties:
                        identifier: {type: string}
                        quiltPatchId: {$ref: "#/components/schemas/PatchID"}
                        range: {type: array, items: {type: integer}, description: "The first column, and the one after the last."}
        default: {$ref: "#/components/responses/Error"}
  /v1/quilts/{quilt_id}/patches:
    get:
      operationId: listPatches
      summary: List a quilt's files, in its order.
      parameters:
        - $ref: "#/components/parameters/QuiltID"
      responses:
        "200":
          description: The quilt's index.
          content:
            application/json:
              schema:
                type: array
                items:
                  type: object
                  required: [identifier, patch_id, tags]
                  properties:
                    identifier: {type: string}
                    patch_id: {$ref: "#/components/schemas/PatchID"}
                    tags: {type: object, additionalProperties: {type: string}}
        default: {$ref: "#/components/responses/Error"}
  /v1/blobs/by-quilt-patch-id/{patch_id}:
    get:
      operationId: readPatch
      summary: Read one file of a quilt. The query is ignored.
      parameters:
        - {name: patch_id, in: path, required: true, schema: {$ref: "#/components/schemas/PatchID"}}
        - $ref: "#/components/parameters/Range"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200": {$ref: "#/components/responses/Patch"}
        "206": {$ref: "#/components/responses/Patch"}
        "304": {description: The caller has these bytes.}
        default: {$ref: "#/components/responses/Error"}
  /v1/blobs/by-quilt-id/{quilt_id}/{identifier}:
    get:
      operationId: readPatchByIdentifier
      summary: Read one file of a quilt by its identifier. The query is ignored.
      parameters:
        - $ref: "#/components/parameters/QuiltID"
        - {name: identifier, in: path, required: true, schema: {type: string}}
        - $ref: "#/components/parameters/Range"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200": {$ref: "#/components/responses/Patch"}
        "206": {$ref: "#/components/responses/Patch"}
        "304": {description: The caller has these bytes.}
        default: {$ref: "#/components/responses/Error"}
  /v1alpha/blobs/{blob_id}/stream:
    get:
      operationId: streamBlob
      summary: Read a blob as its slivers arrive, each checked alone. Range and the query are ignored.
      parameters:
        - $ref: "#/components/parameters/BlobID"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200": {$ref: "#/components/responses/Bytes"}
        "304": {description: The caller has these bytes.}
        default: {$ref: "#/components/responses/Error"}
  /v1alpha/blobs/concat:
    get:
      operationId: concatBlobs
      summary: Read several blobs back to back.
      parameters:
        - {name: ids, in: query, required: true, description: "Up to 1000 blob IDs or object IDs, with commas between.", schema: {type: string}}
        - $ref: "#/components/parameters/Strict"
        - $ref: "#/components/parameters/Skip"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200": {$ref: "#/components/responses/Joined"}
        "304": {description: The caller has these bytes.}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: concatBlobsByPost
      summary: The same, for more IDs than a URL holds. It only reads.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [ids]
              properties:
                ids: {type: array, minItems: 1, maxItems: 1000, items: {type: string}}
                strict_consistency_check: {type: boolean}
                skip_consistency_check: {type: boolean}
      responses:
        "200": {$ref: "#/components/responses/Joined"}
        default: {$ref: "#/components/responses/Error"}
  /v1/folders/{blob_id}/{path}:
    get:
      operationId: readFolder
      summary: Read a file of a stored folder, or list a subfolder.
      description: >-
        A path that is empty or ends in a slash gives that folder's index.html, or else a listing in HTML.
        A file's type follows from its name. Symbolic links are not followed.
      parameters:
        - $ref: "#/components/parameters/BlobID"
        - {name: path, in: path, required: true, description: It may have slashes., schema: {type: string}}
        - {name: after, in: query, description: Starts a listing after this name., schema: {type: string}}
        - $ref: "#/components/parameters/Range"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200": &folderBytes
          description: Verified bytes of a file, or a listing.
          content:
            "*/*":
              schema: {type: string, format: binary}
        "206": *folderBytes
        "301": {description: "The path is a folder's, and lacks the slash at its end."}
        "304": {description: The caller has these bytes.}
        default: {$ref: "#/components/responses/Error"}
  /v1/files/{blob_id}/{name}:
    get:
      operationId: readFile
      summary: Read a blob under any name, whose extension gives the type.
      parameters:
        - $ref: "#/components/parameters/BlobID"
        - {name: name, in: path, required: true, schema: {type: string}}
      responses: &linkResponses
        "200": {$ref: "#/components/responses/Bytes"}
        "206": {$ref: "#/components/responses/Bytes"}
        default: {$ref: "#/components/responses/Error"}
  /v1/tickets/{ticket}/{path}:
    get:
      operationId: readByTicket
      summary: Read one file or folder of a closed network without the token, by the link of an Entry.
      parameters:
        - {name: ticket, in: path, required: true, schema: {type: string}}
        - {name: path, in: path, required: true, description: "A name for the file, or a path within the folder.", schema: {type: string}}
      responses: *linkResponses
  /v1/account:
    get:
      operationId: describeAccount
      summary: Tell what the gateway's account can store.
      description: Only walrusd serves the routes under /v1/account, and to no other origin. With no token, only loopback may use them.
      security: &owner [{}, {ownerToken: []}]
      responses:
        "200":
          description: The terms.
          content:
            application/json:
              schema:
                type: object
                properties:
                  address: {$ref: "#/components/schemas/Hex"}
                  canKeep: {type: boolean}
                  canName: {type: boolean}
                  paid: {type: boolean, description: Storing spends funds.}
                  closed: {type: boolean}
                  maxEpochs: {type: integer}
                  epochSecs: {type: number}
                  maxFileSize: {type: integer, format: int64}
                  maxFolderSize: {type: integer, format: int64, description: Of the archive.}
        default: {$ref: "#/components/responses/Error"}
  /v1/account/blobs:
    get:
      operationId: listAccountBlobs
      summary: List the account's files and folders by name.
      security: *owner
      parameters:
        - {name: search, in: query, description: "A part of a name, in any case, or the start of a blob ID.", schema: {type: string}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {name: after, in: query, description: The next of the page before., schema: {type: string}}
      responses:
        "200":
          description: One page.
          content:
            application/json:
              schema:
                type: object
                required: [blobs, total]
                properties:
                  blobs: {type: array, items: {$ref: "#/components/schemas/Entry"}}
                  total: {type: integer}
                  next: {type: string}
                  loosePacks: {type: integer, description: The packs that no version of a folder lists.}
                  warning: {type: string}
                  partial: {type: boolean, description: The account has too many objects for all to be listed.}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: storeAccountFile
      summary: Store the body, and record its name and type.
      security: *owner
      parameters: &uploadParameters
        - {name: name, in: query, description: A folder needs one., schema: {type: string}}
        - {name: keep, in: query, description: Give either this or epochs., schema: {type: boolean}}
        - {name: epochs, in: query, schema: {type: integer, minimum: 1}}
      requestBody:
        content:
          application/octet-stream:
            schema: {type: string, format: binary}
      responses: &uploadResponses
        "200":
          description: It is certified.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Entry"}
        default: {$ref: "#/components/responses/Error"}
  /v1/account/folders:
    put:
      operationId: storeAccountFolder
      summary: Store a tar archive, whose paths start within the folder, as a folder.
      security: *owner
      parameters: *uploadParameters
      requestBody:
        content:
          application/x-tar:
            schema: {type: string, format: binary}
      responses: *uploadResponses
  /v1/account/blobs/{blob_id}:
    delete:
      operationId: deleteAccountBlob
      summary: Delete a file, or a version of a folder with the packs that no other lists.
      security: *owner
      parameters:
        - $ref: "#/components/parameters/BlobID"
      responses: &changeResponses
        "204": {description: It is done.}
        default: {$ref: "#/components/responses/Error"}
  /v1/account/blobs/{blob_id}/keep:
    post:
      operationId: keepAccountBlob
      summary: Keep a file or a whole folder.
      security: *owner
      parameters:
        - $ref: "#/components/parameters/BlobID"
      responses: *changeResponses
  /v1/account/blobs/{blob_id}/extend:
    post:
      operationId: extendAccountBlob
      summary: Add epochs to a file or a whole folder.
      security: *owner
      parameters:
        - $ref: "#/components/parameters/BlobID"
        - {name: epochs, in: query, required: true, schema: {type: integer, minimum: 1}}
      responses: *changeResponses
  /v1/tip-config:
    get:
      operationId: tipConfig
      summary: What the upload relay asks for each blob, in MIST.
      responses:
        "200":
          description: 'Either "no_tip", or send_tip with an address and a kind, which is const or linear.'
          content:
            application/json:
              schema: {oneOf: [{type: string, enum: [no_tip]}, {type: object}]}
  /v1/blob-upload-relay:
    post:
      operationId: relayBlob
      summary: Send the members the slivers of a registered blob, and return their certificate.
      description: It is for whoever may write, unless the relay is open or takes a tip. Errors are plain text.
      security: [{}, {token: []}]
      parameters:
        - {name: blob_id, in: query, required: true, schema: {type: string}}
        - {name: deletable_blob_object, in: query, description: Left out for a permanent blob., schema: {$ref: "#/components/schemas/Hex"}}
        - {name: tx_id, in: query, description: "The tip's transaction, in base58.", schema: {type: string}}
        - {name: nonce, in: query, description: "The 32 bytes whose hash is in the tip, in unpadded URL-safe base64.", schema: {type: string}}
        - {name: encoding_type, in: query, schema: {type: string, enum: [RS2]}}
      requestBody:
        content:
          application/octet-stream:
            schema: {type: string, format: binary}
      responses:
        "200":
          description: blob_id, and confirmation_certificate with signers, serialized_message and signature.
          content:
            application/json:
              schema: {type: object}
        default: {$ref: "#/components/responses/Error"}
  /status:
    get:
      operationId: status
      summary: Show that the gateway is up.
      responses:
        "200":
          description: The text OK.
          content:
            text/plain:
              schema: {type: string}
  /v1/api:
    get:
      operationId: api
      summary: Get this file.
      responses:
        "200":
          description: OpenAPI, in YAML.
          content:
            text/plain:
              schema: {type: string}
components:
  securitySchemes:
    token: {type: http, scheme: bearer}
    ownerToken: {type: apiKey, in: header, name: Walrus-Token}
  parameters:
    BlobID: {name: blob_id, in: path, required: true, schema: {$ref: "#/components/schemas/BlobID"}}
    QuiltID: {name: quilt_id, in: path, required: true, schema: {$ref: "#/components/schemas/BlobID"}}
    Strict: {name: strict_consistency_check, in: query, description: Check the whole blob's encoding even for a range., schema: {type: boolean}}
    Skip: {name: skip_consistency_check, in: query, description: Changes nothing. It cannot go with the strict check., schema: {type: boolean}}
    Range: {name: Range, in: header, description: "One range: bytes=0-99, bytes=100- or bytes=-100.", schema: {type: string}}
    IfNoneMatch: {name: If-None-Match, in: header, schema: {type: string}}
  responses:
    Bytes:
      description: Verified bytes. Their type is the one that the request names, or else the attribute's, or else is detected.
      headers:
        ETag: {description: "The blob ID without quotes, and on byte-range also -START-LENGTH.", schema: {type: string}}
        Content-Range: {description: With 206., schema: {type: string}}
      content:
        "*/*":
          schema: {type: string, format: binary}
    Patch:
      description: Verified bytes. The patch's allowed tags are further headers.
      headers:
        ETag: {description: The quilt's ID without quotes., schema: {type: string}}
        Content-Range: {description: With 206., schema: {type: string}}
        X-Quilt-Patch-Identifier: {description: The identifier in UTF-8., schema: {type: string}}
      content:
        "*/*":
          schema: {type: string, format: binary}
    Joined:
      description: Verified bytes, without a Content-Length. If a blob after the first cannot be read, the connection is dropped.
      headers:
        ETag: {description: "The SHA-256 of the IDs with commas between, in unpadded URL-safe base64.", schema: {type: string}}
      content:
        "*/*":
          schema: {type: string, format: binary}
    Error:
      description: A bad ID or query (400), a stalled upload (408), a body too large (413) and overload (429) are plain text. Others are JSON.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Error"}
        text/plain:
          schema: {type: string}
  schemas:
    BlobID: {type: string, pattern: "^[A-Za-z0-9_-]{43}$"}
    PatchID: {type: string, pattern: "^[A-Za-z0-9_-]{50}$"}
    Hex: {type: string, pattern: "^0x[0-9a-fA-F]{64}$"}
    Entry:
      type: object
      required: [blobId, size, kept, deletable]
      properties:
        blobId: {$ref: "#/components/schemas/BlobID"}
        name: {type: string}
        size: {type: integer, format: int64, description: "For a folder, that of its files."}
        kept: {type: boolean}
        deletable: {type: boolean}
        endEpoch: {type: integer}
        ends: {type: string, format: date-time, description: An estimate.}
        maxExtension: {type: integer}
        link: {type: string, description: A path. An encrypted folder has none.}
        linkEnds: {type: string, format: date-time}
        alreadyStored: {type: boolean, description: Only in the reply to an upload.}
        folder:
          type: object
          properties:
            files: {type: integer}
            stored: {type: string, format: date-time}
            encrypted: {type: boolean}
            missingPacks: {type: integer}
            shortPacks: {type: integer, description: The packs that would expire before the manifest.}
    StoreReply:
      type: object
      minProperties: 1
      maxProperties: 1
      properties:
        newlyCreated:
          type: object
          required: [blobObject, resourceOperation, cost]
          properties:
            blobObject: {$ref: "#/components/schemas/BlobObject"}
            resourceOperation:
              description: Its one key is registerFromScratch, reuseStorage, reuseRegistration, reuseAndExtend or reuseAndExtendNonCertified.
              type: object
              additionalProperties:
                type: object
                required: [encodedLength]
                properties:
                  encodedLength: {type: integer, format: int64}
                  epochsAhead: {type: integer}
                  epochsExtended: {type: integer}
            cost: {type: integer, format: int64, description: In FROST.}
            warning: &warning {type: string, description: "Present if the body was a form or had a Content-Encoding, and was stored so."}
        alreadyCertified:
          description: It lacks object if the blob is another account's.
          type: object
          required: [blobId, endEpoch]
          properties:
            blobId: {$ref: "#/components/schemas/BlobID"}
            endEpoch: {type: integer}
            kept: {type: boolean, description: Present if the object is kept.}
            warning: *warning
            object: {$ref: "#/components/schemas/Hex"}
            event:
              type: object
              required: [txDigest, eventSeq]
              properties:
                txDigest: {type: string}
                eventSeq: {type: string}
    BlobObject:
      type: object
      required: [id, registeredEpoch, blobId, size, encodingType, certifiedEpoch, storage, deletable]
      properties:
        id: {$ref: "#/components/schemas/Hex"}
        registeredEpoch: {type: integer}
        blobId: {$ref: "#/components/schemas/BlobID"}
        size: {type: integer, format: int64}
        encodingType: {type: string, enum: [RS2]}
        certifiedEpoch: {type: integer, nullable: true}
        deletable: {type: boolean}
        kept: {type: boolean, description: Present if every epoch change renews the object.}
        storage:
          type: object
          required: [id, startEpoch, endEpoch, storageSize]
          properties:
            id: {$ref: "#/components/schemas/Hex"}
            startEpoch: {type: integer}
            endEpoch: {type: integer, description: "The blob expires when this epoch begins, unless it is kept."}
            storageSize: {type: integer, format: int64}
    Error:
      type: object
      required: [error]
      properties:
        error:
          type: object
          required: [status, code, message, details]
          properties:
            status: {type: string}
            code: {type: integer}
            message: {type: string}
            details:
              type: array
              items:
                type: object
                required: ["@type"]
                properties:
                  "@type": {type: string, enum: [ErrorInfo, DebugInfo]}
                  reason: {type: string}
                  domain: {type: string}
                  metadata: {type: object, additionalProperties: {type: string}}
                  detail: {type: string}
