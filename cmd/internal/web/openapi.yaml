openapi: 3.0.3
info:
  title: hdfsraid RaidNode
  version: "1"
  description: >
    Writing needs the token. Reading needs the token or a pass, unless the peer and the Host are both
    loopback and web.token_file is not set. Then the RaidNode's user and root may read everything, and
    other users what shows no path: the metrics, this file, the nodes and the members.
    Off loopback, TLS is needed too. Sizes are in bytes. Fields may be added to any answer.
security: [{token: []}, {}]
paths:
  /healthz:
    get:
      operationId: health
      summary: Answers while the process runs
      security: []
      responses:
        "200":
          description: OK
          content: {text/plain: {schema: {type: string}}}
  /readyz:
    get:
      operationId: ready
      summary: Answers 200 while the NameNode answers
      security: []
      responses:
        "200":
          description: OK
          content: {text/plain: {schema: {type: string}}}
        "503":
          description: Not ready
          content: {text/plain: {schema: {type: string}}}
  /metrics:
    get:
      operationId: metrics
      summary: Metrics for Prometheus
      responses:
        "200":
          description: OK
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/openapi.yaml:
    get:
      operationId: openapi
      summary: This file
      responses:
        "200":
          description: OK
          content: {application/yaml: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/proof:
    get:
      operationId: proof
      summary: Shows a client on loopback that the server has the token
      security: []
      parameters:
        - {name: nonce, in: query, required: true, description: Random text, schema: {type: string}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Proof"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/pass:
    get:
      operationId: pass
      summary: A secret that reads for 24 hours, in place of the token. A pass cannot get another
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Pass"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/status:
    get:
      operationId: status
      summary: What this RaidNode is doing
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/overview:
    get:
      operationId: overview
      summary: The status, the group, the totals and the jobs
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Overview"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/nodes:
    get:
      operationId: nodes
      summary: The DataNodes
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Nodes"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/file:
    get:
      operationId: file
      summary: One file's state, stripes and placement
      parameters:
        - {name: path, in: query, required: true, description: "An absolute path, or an hdfs:// URL of this cluster", schema: {type: string}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/File"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/usage:
    get:
      operationId: usage
      summary: What a tree takes, with each file's share of parity
      description: >
        It walks the tree, however long that takes, and sends a newline every 5 s meanwhile.
        Hanging up ends the walk. An answer that breaks off is a failure.
      parameters:
        - {name: path, in: query, required: true, description: "An absolute path, or an hdfs:// URL of this cluster", schema: {type: string}}
        - {name: depth, in: query, description: The levels of directories that get a row, schema: {type: integer, minimum: 0, default: 1}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Usage"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/catalog:
    get:
      operationId: catalog
      summary: A page of the catalog, in order of inode
      parameters:
        - {name: after, in: query, description: The last inode of the page before, schema: {type: integer, format: int64, minimum: 0}}
        - {name: limit, in: query, description: The most entries to give, schema: {type: integer, minimum: 1, maximum: 1000, default: 1000}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Entries"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/hurry:
    post:
      operationId: hurry
      summary: Moves a damaged file to the front of the leader's repair queue, as a degraded read does
      security: [{token: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [inode]
              properties:
                inode: {type: integer, minimum: 1}
                path: {type: string, maxLength: 32768, description: Needed only for a file in a snapshot}
      responses:
        "200":
          description: The leader will look at the file
          content: {application/json: {schema: {type: object}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/members:
    get:
      operationId: members
      summary: The group
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Refusal"}
    post:
      operationId: addMember
      summary: Adds a member, at the leader
      security: [{token: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Member"}}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/members/{id}:
    delete:
      operationId: removeMember
      summary: Removes a member, at the leader
      security: [{token: []}]
      parameters:
        - {name: id, in: path, required: true, description: Its raft.id, schema: {type: string}}
      responses:
        "200":
          description: OK
          content: {application/json: {schema: {$ref: "#/components/schemas/Group"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /api/v1/tasks:
    post:
      operationId: runTask
      summary: Runs a task in the leader, and streams an Event a line. Hanging up cancels it
      security: [{token: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Task"}}}
      responses:
        "200":
          description: OK
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}
        default: {$ref: "#/components/responses/Refusal"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  responses:
    Refusal:
      description: >
        400 bad input; 401 no token, a wrong one or an expired pass; 403 no TLS off loopback, or another site's page;
        404 no such file or member; 409 not the leader; 412 another cluster; 413 too large;
        415 not JSON; 429 too many at once; 500 the work failed; 503 the NameNode does not answer.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Error:
      type: object
      description: A refusal. A follower names the leader, if it knows of one.
      required: [error]
      properties:
        error: {type: string}
        leader: {type: string}
        leader_url: {type: string}
    Pass:
      type: object
      required: [pass, expires]
      properties:
        pass: {type: string}
        expires: {type: string, format: date-time}
    Proof:
      type: object
      description: The hex HMAC-SHA256, keyed by the token, of three lines - "hdfsraid proof 1", the server's ip:port, and the nonce.
      required: [proof]
      properties:
        proof: {type: string}
    Overview:
      type: object
      description: All that a RaidNode knows without asking the cluster.
      required: [version, time, group, totals, jobs, status]
      properties:
        version: {type: string}
        time: {type: string, format: date-time}
        group: {$ref: "#/components/schemas/Group"}
        totals: {$ref: "#/components/schemas/Totals"}
        jobs: {type: array, items: {$ref: "#/components/schemas/Job"}}
        status: {$ref: "#/components/schemas/Status"}
    Status:
      type: object
      description: This member's own work since it started. A follower does none.
      required: [started, config_loaded, ready, safe_mode, paused, nodes, down_nodes, health, repair, restoring, placing, survivors_foreseen, survivors_unforeseen, exposed_bytes, temporary_parity, results, rounds, scrub, bytes_read, bytes_written, last_edit, edit_lag_seconds, edit_gaps, raided_files, saved_bytes, thin_files]
      properties:
        started: {type: string, format: date-time}
        config_loaded: {type: string, format: date-time}
        config_error: {type: string}
        namenode_error: {type: string}
        ready: {type: boolean}
        safe_mode: {type: boolean}
        paused: {type: array, items: {type: string}}
        nodes: {type: integer, format: int64}
        down_nodes: {type: integer, format: int64}
        health: {$ref: "#/components/schemas/Summary"}
        repair: {$ref: "#/components/schemas/RepairQueue"}
        restoring: {type: integer, format: int64}
        placing: {type: integer, format: int64}
        held_back: {type: array, items: {$ref: "#/components/schemas/HeldBack"}}
        results: {type: object, additionalProperties: {type: integer, format: int64}}
        rounds: {type: object, additionalProperties: {$ref: "#/components/schemas/Round"}}
        scrub: {$ref: "#/components/schemas/Scrubber"}
        stand_in: {$ref: "#/components/schemas/StandIn"}
        yarn: {$ref: "#/components/schemas/YARN"}
        bytes_read: {type: integer, format: int64, description: "Of blocks, by this process itself."}
        bytes_written: {type: integer, format: int64}
        last_edit: {type: integer, format: int64}
        edit_lag_seconds: {type: number}
        edits_error: {type: string}
        edit_gaps: {type: integer, format: int64}
        survivors_foreseen: {type: integer, format: int64}
        survivors_unforeseen: {type: integer, format: int64}
        exposed_bytes: {type: integer, format: int64}
        temporary_parity: {type: integer, format: int64}
        raided_files: {type: integer, format: int64}
        saved_bytes: {type: integer, format: int64}
        thin_files: {type: integer, format: int64}
    Summary:
      type: object
      description: The verdict on the cluster. files names up to 1,000 that are not healthy, the worst first. doubts say why there may be more.
      required: [verdict, files_by_verdict, files, doubts]
      properties:
        verdict: {type: string, description: "The worst of the files' verdicts, and no better than unchecked if there are doubts."}
        files_by_verdict: {type: object, additionalProperties: {type: integer, format: int64}}
        files: {type: array, items: {$ref: "#/components/schemas/Health"}}
        doubts: {type: array, items: {type: string}}
    StandIn:
      type: object
      description: This member's own, whether or not it leads. Absent without stand_in.listen.
      required: [id, listen, namenodes, reads, refused, failed, bytes_served, offered_blocks, turned_away_blocks, planned_stops]
      properties:
        id: {type: string, description: Its UUID as a DataNode.}
        listen: {type: string}
        namenodes: {type: array, items: {$ref: "#/components/schemas/Standing"}}
        reads: {type: integer, format: int64, description: Requests for bytes or checksums that it took up.}
        refused: {type: integer, format: int64}
        failed: {type: integer, format: int64, description: Reads that it could not decode.}
        bytes_served: {type: integer, format: int64}
        offered_blocks: {type: integer, format: int64}
        turned_away_blocks: {type: integer, format: int64, description: Those for which memory has no room.}
        planned_stops: {type: integer, format: int64, description: DataNodes.}
    Standing:
      type: object
      required: [address, registered]
      properties:
        address: {type: string}
        registered: {type: boolean}
        problem: {type: string, description: Why the stand-in can offer this NameNode nothing.}
    YARN:
      type: object
      description: Absent unless this member leads, and its executor is auto or yarn.
      required: [jobs, submitted, failed, adopted, bytes]
      properties:
        jobs: {type: array, items: {$ref: "#/components/schemas/YARNJob"}, description: Those under way and the last ten that ended.}
        submitted: {type: integer, format: int64}
        failed: {type: integer, format: int64}
        adopted: {type: integer, format: int64}
        bytes: {type: integer, format: int64, description: Read by maps.}
        error: {type: string, description: "Why YARN last could not be used, until a job runs again."}
    YARNJob:
      type: object
      required: [id, url, kind, state, tasks, done, bytes, progress, started]
      properties:
        id: {type: string}
        url: {type: string}
        kind: {type: string, enum: [encode, repair, scrub]}
        state: {type: string, enum: [waiting, running, succeeded, failed, cancelled]}
        tasks: {type: integer, format: int64, description: Stripes.}
        done: {type: integer, format: int64}
        bytes: {type: integer, format: int64, description: To read.}
        progress: {type: number}
        started: {type: string, format: date-time}
        error: {type: string, description: "Why the job failed, or else one of its tasks."}
    RepairQueue:
      type: object
      description: >-
        Counts of files. incident_left is the queued and running ones that are expected to be repaired, and incident_done
        those done since that was last 0. seconds_left is -1 until a rate is known, and while none is expected to be repaired.
      required: [waiting, queued, running, done, failed, total, incident_left, incident_done, files_repaired, blocks_repaired, bytes_read, bytes_cross_rack, active, bytes_left, seconds_left, unrecoverable, failures]
      properties:
        waiting: {type: integer, format: int64}
        queued: {type: integer, format: int64}
        running: {type: integer, format: int64}
        done: {type: integer, format: int64}
        failed: {type: integer, format: int64}
        total: {type: integer, format: int64}
        incident_left: {type: integer, format: int64}
        incident_done: {type: integer, format: int64}
        files_repaired: {type: integer, format: int64}
        blocks_repaired: {type: integer, format: int64}
        bytes_read: {type: integer, format: int64}
        bytes_cross_rack: {type: integer, format: int64}
        active: {type: array, items: {$ref: "#/components/schemas/ActiveRepair"}}
        bytes_left: {type: integer, format: int64}
        seconds_left: {type: integer, format: int64}
        unrecoverable: {type: array, items: {type: string}}
        failures: {type: array, items: {$ref: "#/components/schemas/Failure"}}
    ActiveRepair:
      type: object
      description: A file that is being repaired.
      required: [path, margin, lost_blocks, started]
      properties:
        path: {type: string}
        margin: {type: integer, format: int64}
        lost_blocks: {type: integer, format: int64}
        started: {type: string, format: date-time}
    Round:
      type: object
      description: The latest scan, walk, sweep, purge, scrub or search for copies.
      required: [running, started, completed]
      properties:
        running: {type: boolean}
        started: {type: string, format: date-time}
        finished: {type: string, format: date-time}
        completed: {type: integer, format: int64}
        error: {type: string}
    Scrubber:
      type: object
      description: The scrubber's work.
      required: [files, bytes_read, bad_replicas, overdue]
      properties:
        files: {type: integer, format: int64}
        bytes_read: {type: integer, format: int64}
        bad_replicas: {type: integer, format: int64}
        overdue: {type: integer, format: int64}
        oldest: {type: string, format: date-time}
    Failure:
      type: object
      description: A file that could not be read, checked or repaired.
      required: [path, error]
      properties:
        path: {type: string}
        error: {type: string}
    Group:
      type: object
      description: One member's view of the group. leader is an id, or empty.
      required: [id, role, leader, term, applied, members]
      properties:
        id: {type: string}
        role: {type: string, enum: [alone, leader, follower, candidate]}
        leader: {type: string}
        term: {type: integer, format: int64}
        applied: {type: integer, format: int64}
        members: {type: array, items: {$ref: "#/components/schemas/Member"}}
    Member:
      type: object
      description: address is for Raft, and url for the page and the API. Only the leader knows who is unreachable.
      required: [id, address, url]
      properties:
        id: {type: string}
        address: {type: string}
        url: {type: string}
        unreachable: {type: boolean}
    Totals:
      type: object
      description: The catalog, summed up. Nothing is purged until it is complete.
      required: [files_by_state, raided_bytes, stored_bytes, replicated_bytes, stripes_by_margin, degraded_stripes, lost_blocks, lost_bytes, misplaced_stripes, misplaced_blocks, unrecoverable_files, unprotected_files, complete, unreached]
      properties:
        files_by_state: {type: object, additionalProperties: {type: integer, format: int64}}
        raided_bytes: {type: integer, format: int64}
        stored_bytes: {type: integer, format: int64}
        pending_bytes: {type: integer, format: int64, description: "The part of stored_bytes that comes free when older snapshots are deleted. Absent if zero."}
        replicated_bytes: {type: integer, format: int64}
        stripes_by_margin: {type: object, additionalProperties: {type: integer, format: int64}}
        degraded_stripes: {type: integer, format: int64}
        lost_blocks: {type: integer, format: int64}
        lost_bytes: {type: integer, format: int64}
        misplaced_stripes: {type: integer, format: int64}
        misplaced_blocks: {type: integer, format: int64}
        unrecoverable_files: {type: integer, format: int64}
        unprotected_files: {type: integer, format: int64}
        complete: {type: boolean}
        unreached: {type: array, items: {$ref: "#/components/schemas/Failure"}}
    Job:
      type: object
      description: A file that is being raided, restored, placed or purged. path is empty if it is not known.
      required: [inode, path, started]
      properties:
        inode: {type: integer, format: int64}
        path: {type: string}
        started: {type: string, format: date-time}
    Entries:
      type: object
      description: A page of the catalog. An empty one is the last.
      required: [entries]
      properties:
        entries: {type: array, items: {$ref: "#/components/schemas/Entry"}}
    Entry:
      type: object
      description: A source and its parity. nodes counts replicas by DataNode UUID.
      required: [inode, generations, encoded_at, state, code, raided_bytes, stored_bytes, replicated_bytes, stripes_by_margin, degraded_stripes, lost_blocks, lost_bytes, misplaced_stripes, misplaced_blocks, unrecoverable_files, unprotected_files, nodes]
      properties:
        inode: {type: integer, format: int64}
        generations: {type: array, items: {type: integer, format: int64}}
        encoded_at: {type: string}
        state: {type: string}
        code: {type: string}
        raided_bytes: {type: integer, format: int64}
        stored_bytes: {type: integer, format: int64}
        pending_bytes: {type: integer, format: int64, description: "The part of stored_bytes that comes free when older snapshots are deleted. Absent if zero."}
        replicated_bytes: {type: integer, format: int64}
        stripes_by_margin: {type: object, additionalProperties: {type: integer, format: int64}}
        degraded_stripes: {type: integer, format: int64}
        lost_blocks: {type: integer, format: int64}
        lost_bytes: {type: integer, format: int64}
        misplaced_stripes: {type: integer, format: int64}
        misplaced_blocks: {type: integer, format: int64}
        unrecoverable_files: {type: integer, format: int64}
        unprotected_files: {type: integer, format: int64}
        nodes: {type: object, additionalProperties: {type: integer, format: int64}}
        seal:
          type: object
          description: Opaque digests, present while the file needs no work.
          properties:
            source: {type: string}
            parity: {type: string}
            terms: {type: string}
            chosen: {type: boolean}
            bundle:
              type: object
              properties:
                guarded: {type: string}
                digests: {type: array, items: {type: integer}}
                dirs: {type: object, additionalProperties: {type: integer, format: int64}}
        files: {type: object, description: "A bundle's files by state. Absent for any other source.", additionalProperties: {type: integer, format: int64}}
    Nodes:
      type: object
      description: The DataNodes.
      required: [nodes]
      properties:
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
    Node:
      type: object
      description: free_bytes is on its emptiest volume. blocks counts replicas of raided files and of parity.
      required: [uuid, name, rack, state, free_bytes, blocks]
      properties:
        uuid: {type: string}
        name: {type: string}
        rack: {type: string}
        state: {type: string, enum: [up, down, decommissioning, decommissioned, maintenance]}
        free_bytes: {type: integer, format: int64}
        blocks: {type: integer, format: int64}
    File:
      type: object
      description: What raidshell stat tells.
      required: [path, inode, length, blocks, state, replication, stored_bytes, parity_bytes, lost_blocks, health, unrecoverable, stripes]
      properties:
        path: {type: string}
        inode: {type: integer, format: int64}
        length: {type: integer, format: int64}
        blocks: {type: integer, format: int64}
        state: {type: string}
        reason: {type: string}
        policy: {type: string}
        replication: {type: integer, format: int64}
        original_replication: {type: integer, format: int64}
        stored_bytes: {type: integer, format: int64}
        pending_bytes: {type: integer, format: int64, description: "The part of stored_bytes that comes free when older snapshots are deleted. Absent if zero."}
        parity_bytes: {type: integer, format: int64, description: "Its share of parity, which stored_bytes includes."}
        nominal: {type: boolean, description: Only WebHDFS sets it. The share is what the code makes usual.}
        lost_blocks: {type: integer, format: int64}
        health: {$ref: "#/components/schemas/Health"}
        unrecoverable: {type: boolean}
        code: {type: string}
        parity: {type: string}
        stripes: {type: array, items: {$ref: "#/components/schemas/Stripe"}}
        bundled: {type: boolean}
        bundle: {$ref: "#/components/schemas/Bundle"}
    Bundle:
      type: object
      description: The files whose blocks share stripes, and the directory whose guard holds them.
      required: [inode, directory, files]
      properties:
        inode: {type: integer, format: int64}
        directory: {type: string}
        files: {type: array, items: {$ref: "#/components/schemas/BundledFile"}}
    BundledFile:
      type: object
      description: A file as it was bundled. One that has been deleted is guarded or gone.
      required: [path, inode, length, state]
      properties:
        path: {type: string}
        inode: {type: integer, format: int64}
        length: {type: integer, format: int64}
        state: {type: string, enum: [ok, changed, guarded, gone]}
    Usage:
      type: object
      description: What raidshell usage tells. Each list has about 1,000 entries at most.
      required: [total, directories, omitted_directories, owners, policies, not_raided, guards, nominal_files, failures]
      properties:
        total: {$ref: "#/components/schemas/UsageRow"}
        directories: {type: array, items: {$ref: "#/components/schemas/UsageRow"}}
        omitted_directories: {type: integer, format: int64}
        owners: {type: array, items: {$ref: "#/components/schemas/UsageRow"}}
        policies: {type: array, items: {$ref: "#/components/schemas/UsageRow"}}
        not_raided: {type: array, items: {$ref: "#/components/schemas/NotRaided"}}
        guards: {type: array, items: {$ref: "#/components/schemas/Guard"}}
        nominal_files: {type: integer, format: int64}
        failures: {type: array, items: {$ref: "#/components/schemas/Failure"}}
    UsageRow:
      type: object
      description: A directory, an owner or a policy. With no name, it is the other owners, or the files with no policy.
      required: [name, files, bytes, raided_files, raided_bytes, stored_bytes, parity_bytes, replicated_bytes, saved_bytes, pending_bytes]
      properties:
        name: {type: string}
        files: {type: integer, format: int64}
        bytes: {type: integer, format: int64}
        raided_files: {type: integer, format: int64}
        raided_bytes: {type: integer, format: int64}
        stored_bytes: {type: integer, format: int64}
        parity_bytes: {type: integer, format: int64}
        replicated_bytes: {type: integer, format: int64}
        saved_bytes: {type: integer, format: int64}
        pending_bytes: {type: integer, format: int64}
    NotRaided:
      type: object
      description: The files that do not rely on parity, for one kind of reason.
      required: [reason_kind, files, bytes, stored_bytes, example, reason]
      properties:
        reason_kind: {type: string}
        files: {type: integer, format: int64}
        bytes: {type: integer, format: int64}
        stored_bytes: {type: integer, format: int64}
        example: {type: string}
        reason: {type: string}
    Guard:
      type: object
      description: What only the guards of one directory still hold of deleted and truncated files.
      required: [directory, files, bytes, stored_bytes, next_roll]
      properties:
        directory: {type: string}
        files: {type: integer, format: int64}
        bytes: {type: integer, format: int64}
        stored_bytes: {type: integer, format: int64}
        next_roll: {type: string, format: date-time}
    Stripe:
      type: object
      description: margin is how many more nodes it is sure to survive losing, or -1 if bytes are lost.
      required: [index, generation, margin, problems, members]
      properties:
        index: {type: integer, format: int64}
        generation: {type: integer, format: int64}
        margin: {type: integer, format: int64}
        problems: {type: array, items: {type: string}}
        members: {type: array, items: {$ref: "#/components/schemas/Block"}}
    Block:
      type: object
      description: One member of a stripe.
      required: [member, parity, block, length, state, replicas]
      properties:
        member: {type: integer, format: int64}
        parity: {type: boolean}
        block: {type: string}
        length: {type: integer, format: int64}
        state: {type: string}
        replicas: {type: array, items: {$ref: "#/components/schemas/Replica"}}
        file: {type: string, description: The other file of the bundle whose block it is.}
    Replica:
      type: object
      description: Where one copy is.
      required: [node, uuid, rack, storage, down]
      properties:
        node: {type: string}
        uuid: {type: string}
        rack: {type: string}
        storage: {type: string}
        down: {type: boolean}
    Task:
      type: object
      description: The options are those of the raidshell command of the same name.
      required: [kind, cluster]
      properties:
        kind: {type: string, enum: [raid, unraid, repair, restore, purge, scrub, fsck]}
        cluster: {$ref: "#/components/schemas/Identity"}
        paths: {type: array, items: {type: string}}
        code: {type: string}
        accept_weaker: {type: boolean}
        replication: {type: integer, format: int64}
        quick: {type: boolean}
        bandwidth: {type: integer, format: int64}
        repair_lt: {type: boolean, description: A scrub mends the LT packs that it finds damaged.}
    Identity:
      type: object
      description: The cluster that a task is meant for. The RaidNode must know one of these DataNode UUIDs.
      required: [parity_root, datanodes]
      properties:
        parity_root: {type: string}
        datanodes: {type: array, items: {type: string}}
        volumes: {type: array, items: {type: string}, description: Paths that must be those of volumes in the RaidNode's config.}
    Event:
      type: object
      description: One line of a task's stream, with one field set. A stream that lacks an end was cut short.
      properties:
        outcome: {$ref: "#/components/schemas/Outcome"}
        progress: {$ref: "#/components/schemas/Progress"}
        end: {$ref: "#/components/schemas/End"}
    HeldBack:
      type: object
      description: Moves or a rebuild that had no effect, and wait before they are tried again.
      required: [path, reason, next_try]
      properties:
        path: {type: string}
        reason: {type: string}
        next_try: {type: string, format: date-time}
    Outcome:
      type: object
      description: The end of the work on one file.
      required: [path, result, bytes_before, bytes_after]
      properties:
        path: {type: string}
        result: {type: string}
        code: {type: string}
        reason: {type: string}
        reason_kind: {type: string}
        damaged: {type: boolean, description: It was left with lost blocks.}
        bytes_before: {type: integer, format: int64}
        bytes_after: {type: integer, format: int64}
    Progress:
      type: object
      description: Sent four times a second.
      required: [files, total_bytes, done_bytes]
      properties:
        files: {type: integer, format: int64}
        total_bytes: {type: integer, format: int64}
        done_bytes: {type: integer, format: int64}
    End:
      type: object
      description: With the cause interrupted, send the task to the next leader.
      properties:
        error: {type: string}
        cause: {type: string, enum: [interrupted, config, lost]}
        repair: {$ref: "#/components/schemas/Repaired"}
        scrub: {$ref: "#/components/schemas/Scrubbed"}
        fsck: {type: object, description: "The fields of Scrubbed, less replicas_checked, bytes_read and bad_replicas."}
    Repaired:
      type: object
      description: What a repair did, and what damage is left.
      required: [blocks_repaired, bytes_read, bytes_cross_rack, blocks, bad_replicas, failures, unrecoverable, degraded, thin_files, thin]
      properties:
        blocks_repaired: {type: integer, format: int64}
        bytes_read: {type: integer, format: int64}
        bytes_cross_rack: {type: integer, format: int64}
        blocks: {type: array, items: {$ref: "#/components/schemas/Rebuilt"}}
        bad_replicas: {type: array, items: {$ref: "#/components/schemas/BadReplica"}}
        failures: {type: array, items: {$ref: "#/components/schemas/Failure"}}
        unrecoverable: {type: array, items: {$ref: "#/components/schemas/Health"}}
        degraded: {type: array, items: {$ref: "#/components/schemas/Health"}}
        thin_files: {type: integer, format: int64}
        thin: {type: array, items: {type: string}}
        lt_repairs: {type: array, items: {$ref: "#/components/schemas/PackRepair"}}
    PackRepair:
      type: object
      description: An LT pack that got fresh shards.
      required: [path, shards_written, bytes_read]
      properties:
        path: {type: string}
        shards_written: {type: integer, format: int64}
        bytes_read: {type: integer, format: int64}
    Rebuilt:
      type: object
      description: One block put back.
      required: [path, block, parity, node]
      properties:
        path: {type: string}
        block: {type: string}
        parity: {type: boolean}
        node: {type: string}
    Scrubbed:
      type: object
      description: What a scrub read, and the files' health afterwards.
      required: [replicas_checked, bytes_read, bad_replicas, partial, files, raided_files, stripes, raided_bytes, stored_bytes, replicated_bytes, files_by_state, thin_files, thin, stripes_by_margin, unrecoverable, degraded, misplaced, down_nodes, failures]
      properties:
        replicas_checked: {type: integer, format: int64}
        bytes_read: {type: integer, format: int64}
        bad_replicas: {type: array, items: {$ref: "#/components/schemas/BadReplica"}}
        lt_packs: {type: integer, format: int64}
        lt_repairs: {type: array, items: {$ref: "#/components/schemas/PackRepair"}}
        partial: {type: boolean, description: Only the files that may have been unwell were checked.}
        files: {type: integer, format: int64}
        raided_files: {type: integer, format: int64}
        stripes: {type: integer, format: int64}
        raided_bytes: {type: integer, format: int64}
        stored_bytes: {type: integer, format: int64}
        pending_bytes: {type: integer, format: int64, description: "The part of stored_bytes that comes free when older snapshots are deleted. Absent if zero."}
        replicated_bytes: {type: integer, format: int64}
        files_by_state: {type: object, additionalProperties: {type: integer, format: int64}}
        thin_files: {type: integer, format: int64}
        thin: {type: array, items: {type: string}}
        stripes_by_margin: {type: object, additionalProperties: {type: integer, format: int64}}
        unrecoverable: {type: array, items: {$ref: "#/components/schemas/Health"}}
        degraded: {type: array, items: {$ref: "#/components/schemas/Health"}}
        misplaced: {type: array, items: {$ref: "#/components/schemas/Health"}}
        down_nodes: {type: array, items: {type: string}}
        failures: {type: array, items: {$ref: "#/components/schemas/Failure"}}
    BadReplica:
      type: object
      description: A replica that was proved to hold wrong bytes.
      required: [path, block, parity, node, cause]
      properties:
        path: {type: string}
        block: {type: string}
        parity: {type: boolean}
        node: {type: string}
        cause: {type: string}
    Health:
      type: object
      description: The verdict on one file. margin is how many more nodes it is sure to survive losing.
      required: [path, inode, verdict, margin, lost_data_blocks, lost_parity_blocks]
      properties:
        path: {type: string}
        inode: {type: integer, format: int64}
        code: {type: string}
        margin: {type: integer, format: int64}
        lost_data_blocks: {type: integer, format: int64}
        lost_parity_blocks: {type: integer, format: int64}
        misplaced_stripes: {type: integer, format: int64}
        unprotected: {type: string}
        lost_ranges: {type: array, items: {$ref: "#/components/schemas/Range"}}
        inherited_replication: {type: integer, format: int64}
        verdict: {type: string, description: "healthy, thin, poorly spread, degraded, unchecked or unrecoverable."}
        remedy: {type: string}
        thin: {type: boolean}
        error: {type: string, description: Why it could not be checked.}
    Range:
      type: object
      description: Bytes that cannot be rebuilt.
      required: [offset, length]
      properties:
        offset: {type: integer, format: int64}
        length: {type: integer, format: int64}
