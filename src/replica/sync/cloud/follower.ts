import { type Position, readCloudPosition, writeCloudPosition } from '../../store/position.ts'
import { type Applier, FilesChanged } from '../apply/applier.ts'
import type { Download } from '../download.ts'
import type { Follower } from '../follower.ts'
import type { Slots } from '../slots.ts'
import { saveExport } from './export.ts'
import { type Experience, Pull } from './pull.ts'
import { currentGeneration } from './requests.ts'

const GATHER_MS = 250
/** How often an idle replica's last commit is fetched again. It costs a frame, which is metered. */
const VERIFY_EVERY_MS = 100_000

/** Follows Turso Cloud's generations (protocol v2), by polling. */
export class GenerationFollower implements Follower {
  readonly #applier: Applier
  readonly #slots: Slots
  readonly #experience: Experience = { reportsPosition: true, lastFrames: 0 }
  #verifiedAt = Number.NEGATIVE_INFINITY

  constructor(applier: Applier, slots: Slots) {
    this.#applier = applier
    this.#slots = slots
  }

  async sync(download: Download, expectsChanges: boolean): Promise<void> {
    const applier = this.#applier
    const experience = this.#experience
    const [began, verifiedAt] = [performance.now(), this.#verifiedAt]
    // After a failure the database may be another.
    this.#verifiedAt = Number.NEGATIVE_INFINITY
    if (!applier.store.files.hasPosition(2)) await this.#bootstrap(download)
    const { newestWithFrame: lastCommit, newestCommit } = applier.store.manifest
    // After an export, or after a crash just as the addon was to move on.
    const { generation } = newestCommit ?? this.#position
    if (!newestCommit || this.#position.generation < generation)
      await applier.startGeneration(generation)

    using pull = new Pull({ download, slots: this.#slots, experience, lastCommit })
    let isPoll =
      !expectsChanges && experience.lastFrames === 0 && began - verifiedAt < VERIFY_EVERY_MS
    for (let held = this.#position; !pull.isDoneAt(held); held = this.#position) {
      await applier.applyAll(pull.frames(held, isPoll), download, { gatherMs: GATHER_MS })
      if (!pull.hasEndedGeneration) break
      await applier.startGeneration(held.generation + 1)
      isPoll = false
    }
    experience.lastFrames = pull.count
    this.#verifiedAt = pull.hasVerified ? began : verifiedAt
  }

  async stop(): Promise<void> {}

  get #position(): Position {
    const position = readCloudPosition(this.#applier.store.files)
    if (!position) throw new FilesChanged()
    return position
  }

  async #bootstrap(download: Download): Promise<void> {
    const { files } = this.#applier.store
    const generation = await currentGeneration(download)
    await this.#applier.change(async () => {
      try {
        await saveExport(download, generation, files.path)
        writeCloudPosition(files, generation)
      } catch (error) {
        files.remove()
        throw error
      }
    })
    download.keptBytes = download.bytes
  }
}
