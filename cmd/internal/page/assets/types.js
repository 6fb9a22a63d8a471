// @ts-check
// The parts of the API's JSON that the page reads. Go writes an empty list or map as null.

/**
 * @typedef {{id: string, url: string, kind: string, state: string, tasks: number, done: number, bytes: number,
 *   progress: number, error?: string}} YARNJob
 * @typedef {{time: string, version: string, group: Group, totals: Totals,
 *   jobs: {path: string}[] | null, status: Status}} Overview
 * @typedef {{id: string, role: string, leader: string, members: GroupMember[] | null}} Group
 * @typedef {{id: string, url: string, unreachable: boolean}} GroupMember
 * @typedef {{files_by_state: Record<string, number> | null, raided_bytes: number, stored_bytes: number,
 *   replicated_bytes: number, stripes_by_margin: Record<string, number> | null, degraded_stripes: number,
 *   lost_blocks: number, misplaced_stripes: number, unrecoverable_files: number, unprotected_files: number,
 *   complete: boolean, unreached: {path: string, error: string}[] | null}} Totals
 * @typedef {{ready: boolean, namenode_error?: string, config_error?: string, edits_error?: string,
 *   yarn?: {jobs: YARNJob[] | null, submitted: number, adopted: number, failed: number, bytes: number, error?: string},
 *   stand_in?: {listen: string, offered_blocks: number, turned_away_blocks: number, planned_stops: number, reads: number,
 *     failed: number, bytes_served: number, namenodes: {address: string, problem?: string}[] | null},
 *   safe_mode: boolean, paused: string[] | null, down_nodes: number, health: Summary,
 *   restoring: number, placing: number, repair: Repair,
 *   held_back?: {path: string, reason: string, next_try: string}[]}} Status
 * @typedef {{verdict: string, files_by_verdict: Record<string, number> | null, files: Health[] | null,
 *   doubts: string[] | null}} Summary
 * @typedef {{path: string, verdict: string, remedy?: string, margin: number, lost_data_blocks: number,
 *   lost_parity_blocks: number, unprotected?: string, error?: string}} Health
 * @typedef {{waiting: number, queued: number, running: number, done: number, failed: number, total: number,
 *   incident_done: number, incident_left: number, blocks_repaired: number, bytes_left: number, seconds_left: number,
 *   active: {path: string, margin: number, lost_blocks: number}[] | null,
 *   failures: {path: string, error: string}[] | null}} Repair
 * @typedef {{uuid: string, name: string, rack: string, state: string, free_bytes: number,
 *   blocks: number}} DataNode
 * @typedef {{path: string, length: number, state: string, reason?: string, code?: string,
 *   replication: number, stored_bytes: number, lost_blocks: number, health: Health,
 *   stripes: Stripe[] | null, bundle?: {files: {path: string}[]}}} Description
 * @typedef {{total: UsageRow, directories: UsageRow[], omitted_directories: number, owners: UsageRow[],
 *   policies: UsageRow[], guards: Guard[], failures: {path: string, error: string}[],
 *   not_raided: {files: number, bytes: number, stored_bytes: number, example: string, reason: string}[]}} Usage
 * @typedef {{name: string, files: number, bytes: number, raided_bytes: number, stored_bytes: number,
 *   parity_bytes: number, replicated_bytes: number, saved_bytes: number, pending_bytes: number}} UsageRow
 * @typedef {{directory: string, files: number, stored_bytes: number, next_roll: string}} Guard
 * @typedef {{index: number, generation: number, margin: number, problems: string[] | null,
 *   members: Block[] | null}} Stripe
 * @typedef {{member: number, parity: boolean, block: string, state: string,
 *   replicas: {node: string, uuid: string, down: boolean}[] | null}} Block
 */

export {};
