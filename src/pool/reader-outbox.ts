import { garbage } from '../garbage.ts'
import type { ToReader } from '../ipc/messages.ts'
import { joinTexts, type TaskText } from '../ipc/wire.ts'
import { inSlices, type Sliced } from '../slices.ts'

/** What the front sends one reader, in order. A large job goes in slices, and all else waits behind it. */
export class ReaderOutbox {
  readonly #send: (message: ToReader) => void
  readonly #onProgress: () => void
  readonly #waiting: ToReader[] = []

  constructor(send: (message: ToReader) => void, onProgress: () => void) {
    this.#send = send
    this.#onProgress = onProgress
  }

  get isBusy(): boolean {
    return this.#waiting.length > 0
  }

  send(message: ToReader): void {
    if (this.isBusy) this.#waiting.push(message)
    else this.#send(message)
  }

  sendBatch(jobs: TaskText[]): void {
    const wasBusy = this.isBusy
    const batch = jobs.map((job, place) => {
      if (typeof job === 'string') return job
      for (const part of job) this.#waiting.push({ place, part })
      return ''
    })
    this.send(joinTexts(batch))
    if (this.isBusy && !wasBusy) inSlices(this.#drain())
  }

  *#drain(): Sliced<void> {
    for (let message = this.#waiting[0]; message; message = this.#waiting[0]) {
      this.#send(message)
      this.#onProgress()
      if (typeof message === 'object' && 'part' in message) garbage.note(message.part.length)
      // It counts as waiting until the pause is over, so that no second drain starts meanwhile.
      yield
      this.#waiting.shift()
    }
    garbage.collectSoon()
  }
}
