import type { Faker } from '@faker-js/faker'

/** Grow's kinds of fake data. */

const oneOf =
  (list: string) =>
  (faker: Faker): string =>
    faker.helpers.arrayElement(list.split(' '))
const semver = (faker: Faker): string => faker.system.semver()
const unstableSemver = (faker: Faker): string =>
  `${semver(faker)}-${oneOf('alpha beta rc')(faker)}.${faker.number.int(9)}`
const plainName = (faker: Faker): string =>
  faker.helpers.fake(
    /^(ja|zh)/.test(faker.getMetadata().code ?? '')
      ? '{{person.lastName}}{{person.firstName}}'
      : '{{person.firstName}} {{person.lastName}}',
  )
/**
 * A name for an email address. It is of a person whose name an address can hold, whatever the
 * language.
 */
const mailbox = (faker: Faker): string => faker.internet.username().toLowerCase()

/** An ISIN. Its last digit is the Luhn check over the others, with letters as two digits each. */
function isin(faker: Faker): string {
  const body = faker.location.countryCode() + faker.string.numeric(9)
  const digits = [
    ...body.replace(/[A-Z]/g, (letter) => String(Number.parseInt(letter, 36))),
  ].reverse()
  const sum = digits.reduce(
    (total, digit, at) => total + (at % 2 ? Number(digit) : ((Number(digit) * 2 - 1) % 9) + 1),
    0,
  )
  return body + ((10 - (sum % 10)) % 10)
}

const KINDS: Record<string, (faker: Faker) => string | number> = {
  CITY_PREFIX: (f) => f.helpers.fake('{{location.city_prefix}}'),
  CITY_SUFFIX: (f) => f.helpers.fake('{{location.city_suffix}}'),
  CITY_NAME: (f) => f.location.city(),
  COUNTRY_NAME: (f) => f.location.country(),
  COUNTRY_CODE: (f) => f.location.countryCode(),
  STREET_SUFFIX: (f) => f.helpers.fake('{{location.street_suffix}}'),
  STREET_NAME: (f) => f.location.street(),
  TIME_ZONE: (f) => f.location.timeZone(),
  STATE_NAME: (f) => f.location.state(),
  STATE_ABBR: (f) => f.location.state({ abbreviated: true }),
  SECONDARY_ADDRESS_TYPE: oneOf('Apt. Suite Unit'),
  SECONDARY_ADDRESS: (f) => f.location.secondaryAddress(),
  ZIP_CODE: (f) => f.location.zipCode(),
  POST_CODE: (f) => f.location.zipCode(),
  BUILDING_NUMBER: (f) => f.location.buildingNumber(),
  LATITUDE: (f) => f.location.latitude(),
  LONGITUDE: (f) => f.location.longitude(),

  ISBN: (f) => f.commerce.isbn(),
  ISBN10: (f) => f.commerce.isbn(10),
  ISBN13: (f) => f.commerce.isbn(13),
  CREDIT_CARD_NUMBER: (f) => f.finance.creditCardNumber().replaceAll('-', ''),

  COMPANY_SUFFIX: (f) => f.helpers.fake('{{company.legal_entity_type}}'),
  COMPANY_NAME: (f) => f.company.name(),
  BUZZWORD: (f) => f.company.catchPhraseAdjective(),
  BUZZWORD_MIDDLE: (f) => f.company.catchPhraseDescriptor(),
  BUZZWORD_TAIL: (f) => f.company.catchPhraseNoun(),
  CATCH_PHRASE: (f) => f.company.catchPhrase(),
  BS_VERB: (f) => f.company.buzzVerb(),
  BS_ADJ: (f) => f.company.buzzAdjective(),
  BS_NOUN: (f) => f.company.buzzNoun(),
  BS: (f) => f.company.buzzPhrase(),
  PROFESSION: (f) => f.person.jobType(),
  INDUSTRY: (f) => f.commerce.department(),

  FREE_EMAIL_PROVIDER: (f) => f.helpers.fake('{{internet.free_email}}'),
  DOMAIN_SUFFIX: (f) => f.internet.domainSuffix(),
  FREE_EMAIL: (f) => `${mailbox(f)}@${f.helpers.fake('{{internet.free_email}}')}`,
  SAFE_EMAIL: (f) => `${mailbox(f)}@example.${oneOf('com net org')(f)}`,
  USERNAME: (f) => f.internet.username(),
  IPV4: (f) => f.internet.ipv4(),
  IPV6: (f) => f.internet.ipv6(),
  IP: (f) => f.internet.ip(),
  MAC_ADDRESS: (f) => f.internet.mac(),
  USER_AGENT: (f) => f.internet.userAgent(),

  JOB_SENIORITY: (f) => f.person.jobDescriptor(),
  JOB_FIELD: (f) => f.person.jobArea(),
  JOB_POSITION: (f) => f.person.jobType(),
  JOB_TITLE: (f) => f.person.jobTitle(),

  FIRST_NAME: (f) => f.person.firstName(),
  LAST_NAME: (f) => f.person.lastName(),
  NAME_TITLE: (f) => f.person.prefix(),
  NAME_SUFFIX: (f) => f.person.suffix(),
  NAME: plainName,
  NAME_WITH_TITLE: (f) => `${f.person.prefix()} ${plainName(f)}`,

  WORD: (f) => f.lorem.word(),
  DIGIT: (f) => f.number.int(9),
  PHONE_NUMBER: (f) => f.phone.number(),
  CELL_NUMBER: (f) => f.phone.number({ style: 'national' }),

  FILE_PATH: (f) => f.system.filePath(),
  FILE_NAME: (f) => f.system.commonFileName(),
  FILE_EXTENSION: (f) => f.system.commonFileExt(),
  DIR_PATH: (f) => f.system.directoryPath(),
  MIME_TYPE: (f) => f.system.mimeType(),
  SEMVER: (f) => (f.datatype.boolean(0.1) ? unstableSemver(f) : semver(f)),
  SEMVER_STABLE: semver,
  SEMVER_UNSTABLE: unstableSemver,

  CURRENCY_CODE: (f) => f.finance.currencyCode(),
  CURRENCY_NAME: (f) => f.finance.currencyName(),
  CURRENCY_SYMBOL: (f) => f.finance.currencySymbol(),
  BIC: (f) => f.finance.bic(),
  ISIN: isin,
}

const LOCALES: Record<string, () => Promise<{ faker: Faker }>> = {
  '': () => import('@faker-js/faker/locale/en'),
  _AR_SA: () => import('@faker-js/faker/locale/ar'),
  _DE_DE: () => import('@faker-js/faker/locale/de'),
  _FR_FR: () => import('@faker-js/faker/locale/fr'),
  _JA_JP: () => import('@faker-js/faker/locale/ja'),
  _PT_BR: () => import('@faker-js/faker/locale/pt_BR'),
  _ZH_TW: () => import('@faker-js/faker/locale/zh_TW'),
  _ZH_CN: () => import('@faker-js/faker/locale/zh_CN'),
}

export const KIND_NAMES: string[] = Object.keys(KINDS)
export const LOCALE_SUFFIXES: string[] = Object.keys(LOCALES)

/** Fake data for one seeder. Say which kinds are needed, load, and then make them. */
export class Fakes {
  readonly #needed = new Set<string>()
  readonly #fakers = new Map<string, Faker>()

  /** The function that makes one kind of data, or undefined for an unknown kind. */
  maker(name: string): (() => string) | undefined {
    const suffix = LOCALE_SUFFIXES.findLast((each) => name.endsWith(each)) ?? ''
    const kind = name.slice(0, name.length - suffix.length)
    const make = Object.hasOwn(KINDS, kind) ? KINDS[kind] : undefined
    if (!make) return undefined
    this.#needed.add('').add(suffix)
    return () => {
      try {
        return String(make(this.#fakers.get(suffix) as Faker))
      } catch {
        // Some languages have no such thing, and say so by throwing.
        return String(make(this.#fakers.get('') as Faker))
      }
    }
  }

  /**
   * Loads and seeds the generator. The same seed and seeder give the same data, whatever other
   * seeders run.
   */
  async load(seed: number | undefined, seeder: string): Promise<void> {
    for (const suffix of this.#needed) {
      const { faker } = await (LOCALES[suffix] as (typeof LOCALES)[string])()
      if (seed !== undefined) faker.seed(Bun.hash.crc32(`${seed} ${seeder} ${suffix}`))
      this.#fakers.set(suffix, faker)
    }
  }
}
