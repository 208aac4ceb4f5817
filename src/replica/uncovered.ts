import { overlap, type Tables, union } from '../sql/table-graph.ts'

/** An acknowledged write that the replica may lack. */
interface Uncovered {
  tables: Tables
  /** A sync that will cover it. */
  sync: number
  /** Resolves when it is covered or overdue. Undefined once it is overdue. */
  outcome: Promise<void> | undefined
}

/** The writes that are uncovered in some tables. Reads of other tables do not care. */
export class UncoveredWrites {
  readonly #writes = new Set<Uncovered>()
  readonly #onChange: () => void
  #coveredSync = 0

  constructor(onChange: () => void) {
    this.#onChange = onChange
  }

  get isEmpty(): boolean {
    return this.#writes.size === 0
  }

  /** Notes a write, until `covering` says that it is covered, or else until this sync has succeeded. */
  add(tables: Tables, sync: number, covering: Promise<boolean>): void {
    const write: Uncovered = { tables, sync, outcome: undefined }
    write.outcome = covering.then((isCovered) => {
      this.#writes.delete(write)
      if (!isCovered && sync > this.#coveredSync) this.#addOverdue(write)
      this.#onChange()
    })
    this.#writes.add(write)
    this.#onChange()
  }

  /** Forgets the writes that this sync has covered. */
  synced(sync: number): void {
    this.#coveredSync = sync
    for (const write of this.#writes) if (write.sync <= sync) this.#writes.delete(write)
  }

  /** Whether a read of these tables could miss a write. */
  affects(read: Tables): boolean {
    return this.#writes.values().some(({ tables }) => overlap(read, tables))
  }

  /**
   * Waits for the writes that a read of these tables could miss, and says whether they are covered.
   * Those that are acknowledged meanwhile do not count, so a stream of writes cannot starve it.
   */
  async wait(read: Tables): Promise<boolean> {
    const writes = [...this.#writes].filter(({ tables }) => overlap(read, tables))
    if (writes.some(({ outcome }) => !outcome)) return false
    await Promise.all(writes.map(({ outcome }) => outcome))
    return !this.#writes.values().some(({ tables, outcome }) => !outcome && overlap(read, tables))
  }

  /** Overdue writes are kept as one, so that a long outage of syncs takes no more memory. */
  #addOverdue({ tables, sync }: Uncovered): void {
    const overdue = this.#writes.values().find(({ outcome }) => !outcome)
    if (!overdue) return void this.#writes.add({ tables, sync, outcome: undefined })
    overdue.tables = union(overdue.tables, tables)
    overdue.sync = Math.max(overdue.sync, sync)
  }
}
