import YAML from 'yaml';

export const work = (n) => YAML.parse(`name: job ${n}\nsteps: [build, test]\n`).name;
