import { afterAll, setDefaultTimeout } from 'bun:test'
import { cleanUp } from '../../scripts/rig/processes.ts'

setDefaultTimeout(60_000)
afterAll(cleanUp)
