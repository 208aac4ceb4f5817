import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import type { Node } from '../rig/node.ts'

/**
 * A node's resource use at one moment. Each role's figure is the anonymous memory of its largest
 * process.
 */
export interface Sample {
  /** The proportional set size of all its processes. */
  memory: number
  front: number
  reader: number
  syncer: number
  descriptors: number
  disk: number
}

/**
 * A process's anonymous memory. Unlike the proportional set size, this does not change when another
 * process maps the binary.
 */
export function anonymousBytes(pid: number): number {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'utf8')
    return Number(/^RssAnon:\s+(\d+)/m.exec(status)?.[1] ?? 0) * 1024
  } catch {
    return 0
  }
}

function diskOf(node: Node): number {
  const folder = join(node.folder, 'data')
  const sizeOf = (name: string): number =>
    statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0
  return readdirSync(folder).reduce((sum, name) => sum + sizeOf(name), 0)
}

export function sampleOf(node: Node): Sample {
  const children = node.children()
  const largest = (wanted: string): number =>
    Math.max(0, ...children.map(({ pid, role }) => (role === wanted ? anonymousBytes(pid) : 0)))
  return {
    memory: node.memory(),
    front: anonymousBytes(node.process.pid),
    reader: largest('reader'),
    syncer: largest('syncer'),
    descriptors: node.descriptors(),
    disk: diskOf(node),
  }
}
