//! An export on disk, compressed or not.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Seek},
};

use flate2::bufread::MultiGzDecoder;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Its text, whatever its name says.
pub fn from_the_start(mut file: &File) -> io::Result<Box<dyn BufRead + '_>> {
    file.rewind()?;
    let mut plain = BufReader::new(file);
    if plain.fill_buf()?.starts_with(&GZIP_MAGIC) {
        Ok(Box::new(BufReader::new(MultiGzDecoder::new(plain))))
    } else {
        Ok(Box::new(plain))
    }
}
