import { LRUCache } from 'lru-cache'
import { AdmissionFilter } from '../admission-filter.ts'
import type { Limits } from '../config/settings.ts'
import { NearsideError } from '../errors.ts'
import { SMALL_CHARS } from '../hrana/json-shape.ts'
import { StandIns, splitValues } from '../hrana/request-shape.ts'
import { textsOfAll } from '../hrana/texts.ts'
import type { SqlRequest } from '../hrana/types.ts'
import type { Task } from '../ipc/messages.ts'
import { taskText } from '../ipc/wire.ts'
import { hasMuchSql, localPrefix, type Planned, plan } from './plan.ts'

/** An entry takes a few times the characters that it counts for. */
const CACHE = { max: 1024, maxSize: 512 * 1024 }

/** A request that has been decoded and checked. */
export interface Decoded {
  readonly requests: SqlRequest[]
  /** What a reader would be given for them. */
  readonly task: Task
}

/** What holds for every read of one shape. Its requests have stand-ins for their arguments. */
export interface KnownShape<D extends Decoded = Decoded> {
  readonly decoded: D
  readonly planned: Planned[]
  /** Its SQL. */
  readonly texts: string[]
  /** The length of its task's text. */
  readonly size: number
  /** Gives the `taskText` of a request with these values. */
  textWith(values: string[]): string
}

export interface KnownRead<D extends Decoded = Decoded> {
  readonly shape: KnownShape<D>
  /** The task with its true arguments, as it is sent. */
  readonly text: string
}

/**
 * Recognises reads that differ from earlier ones only in their arguments. Each shape is parsed, checked
 * and planned once, by the code that does so for all other requests.
 */
export class KnownReads<D extends Decoded> {
  /** `false` for a shape that is not a plain read. */
  readonly #shapes = new LRUCache<string, KnownShape<D> | false>({
    ...CACHE,
    sizeCalculation: (known, shape) => shape.length + (known ? known.size : 1),
  })
  readonly #admission: AdmissionFilter | undefined
  readonly #decode: (json: string) => D | undefined

  /** `decode` gives nothing for a request that needs more than a reader's answer. */
  constructor(when: Limits['knownShapes'], decode: (json: string) => D | undefined) {
    if (when !== 'off') this.#admission = new AdmissionFilter(when === 'always' ? 1 : 3)
    this.#decode = decode
  }

  recognise(json: string): KnownRead<D> | undefined {
    if (!this.#admission) return undefined
    const request = splitValues(json)
    if (!request) return undefined
    let shape = this.#shapes.get(request.shape)
    if (shape === undefined && this.#admission.admits(request.shape)) {
      shape = this.#learn(request.shape) ?? false
      this.#shapes.set(request.shape, shape)
    }
    return shape ? { shape, text: shape.textWith(request.values) } : undefined
  }

  #learn(shape: string): KnownShape<D> | undefined {
    const standIns = new StandIns(shape)
    if (standIns.json.length > SMALL_CHARS) return undefined
    let decoded: D | undefined
    try {
      decoded = this.#decode(standIns.json)
    } catch (error) {
      // The general way tells the caller what is wrong.
      if (!(error instanceof NearsideError)) throw error
    }
    if (!decoded || hasMuchSql(decoded.requests)) return undefined
    const planned = plan(decoded.requests)
    const runsSql = planned.some(({ statements }) => statements.length > 0)
    if (!runsSql || localPrefix(planned) < planned.length) return undefined
    const text = taskText(decoded.task)
    const texts = textsOfAll(decoded.requests)
    return { decoded, planned, texts, size: text.length, textWith: standIns.fillerOf(text) }
  }
}
