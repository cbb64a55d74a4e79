/** The build supplies this from package.json. */
declare module 'hardstop:version' {
  export const version: string;
}
