// What the API answers. Only the type checker reads this file.

/**
 * @typedef {"normal" | "imminent_peril" | "emergency"} Level
 * @typedef {"emergency" | "alert" | "imminent_peril"} AlarmKind
 * @typedef {"connecting" | "up" | "down" | "local" | "looped"} TrunkState
 * @typedef {{leg: string, user: string, level: Level, priority: number, elapsed_ms: number}} Claim
 * @typedef {{talkers: Claim[], queue: Claim[]}} Floor
 * @typedef {{kind: AlarmKind, call: string, user: ?string, since_ms: ?number}} Alarm
 *
 * @typedef {{name: string, group: string, leg_count: number, talkers: Claim[], waiting: number,
 *   bearers: number, trunks: TrunkState[], alarm: ?AlarmKind}} Row
 * @typedef {{calls: number, legs: number, talking: number, waiting: number, alarms: number,
 *   bearers: number, trunks: number, trunks_up: number}} Totals
 * @typedef {{time_ms: number, taken_ms: number, totals: Totals, alarms: Alarm[], matching: number,
 *   calls: Row[]}} Overview
 *
 * @typedef {Floor & {name: string, group: string, leg_count: number, upstream?: {media: string},
 *   trunk?: {state: TrunkState}, trunk_legs?: {leg: string, state: TrunkState}[]}} Call
 * @typedef {{name: string, tmgi: string, multicast: string, path: string, listeners: number,
 *   mapped: boolean}} Bearer
 *
 * @typedef {Record<"received" | "sent" | "dropped", Record<string, number>>} Counters
 * @typedef {{version: string, dataplane: string, draining: boolean, store: ?{failure: ?string},
 *   paths: Record<string, Counters>}} Status
 * @typedef {{active: boolean, failure: ?string, posts: Record<string, {holder: ?string}>}} Cluster
 *
 * @typedef {{event: string, call: string, time_ms: number, leg?: string, user?: string,
 *   level?: Level}} FloorEvent
 * @typedef {{id: string | number, call: string, user: string, started_ms: number,
 *   duration_ms: number, reason: string, wav: boolean}} Recording
 */

export {};
