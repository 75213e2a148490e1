//! The only way that the host opens what a sandbox can write.
//!
//! It stays beneath one folder, follows no link out of it, takes regular files only and caps their size.

use std::{
    collections::HashSet,
    ffi::{OsStr, OsString},
    fs::{File, Metadata},
    io::{self, Read, Write},
    os::{fd::AsFd, unix::fs::fchown},
    path::{Path, PathBuf},
};

use cap_std::fs::{Dir, MetadataExt, OpenOptions, OpenOptionsExt};
use rustix::fs::OFlags;

/// A walk reports folders below this as unreadable.
const MAX_DEPTH: usize = 100;
/// The unit in which `stat` counts what a file takes up.
const BLOCK_BYTES: u64 = 512;

pub struct Folder(Dir);

/// What a walk finds. Pipes, sockets and devices hold nothing, and are passed over.
pub enum Entry {
    Folder,
    File(File, Metadata),
    Link(PathBuf),
    Unreadable(io::Error),
}

/// Is given each path from the top. For a folder, it says whether to go in.
type Visitor<'a> = &'a mut dyn FnMut(&Path, Entry) -> io::Result<bool>;

impl Folder {
    /// `path` itself must be beyond the sandbox's reach, as the source of a mount is.
    pub fn open(path: &Path) -> io::Result<Self> {
        Dir::open_ambient_dir(path, cap_std::ambient_authority()).map(Self)
    }

    /// A reader that ends at `limit`, even if the file grows.
    pub fn reader(&self, path: &Path, limit: u64) -> io::Result<impl Read + use<>> {
        let (file, metadata) = self.file(path, OpenOptions::new().read(true))?;
        if metadata.len() > limit {
            return Err(io::Error::other(format!("it has {} bytes, and the limit is {limit}", metadata.len())));
        }
        Ok(file.take(limit))
    }

    pub fn whole(&self, path: &Path) -> io::Result<File> {
        self.file(path, OpenOptions::new().read(true)).map(|(file, _)| file)
    }

    /// Up to `limit` of a folder's entries, each with its size if it is a file. Links are left out.
    pub fn listing(&self, path: &Path, limit: usize) -> io::Result<Vec<(String, Option<u64>)>> {
        let entries = self.0.read_dir(Path::new(".").join(path))?.flatten().filter_map(|entry| {
            let metadata = entry.metadata().ok().filter(|own| own.is_file() || own.is_dir())?;
            Some((entry.file_name().to_string_lossy().into_owned(), metadata.is_file().then(|| metadata.len())))
        });
        Ok(entries.take(limit).collect())
    }

    fn file(&self, path: &Path, options: &mut OpenOptions) -> io::Result<(File, Metadata)> {
        // Without NONBLOCK, opening a pipe would wait for a writer.
        let flags = OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::NOCTTY;
        let file = self.0.open_with(path, options.custom_flags(flags.bits().cast_signed()))?.into_std();
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        Ok((file, metadata))
    }

    /// Refuses a link.
    pub fn folder(&self, name: &Path) -> io::Result<Self> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW;
        let opened = self.0.open_with(name, OpenOptions::new().read(true).custom_flags(flags.bits().cast_signed()))?;
        Ok(Self(Dir::from_std_file(opened.into_std())))
    }

    /// Visits everything beneath it, and follows no link, even while a sandbox is changing it.
    pub fn walk(&self, visit: Visitor<'_>) -> io::Result<()> {
        self.walk_from(Path::new(""), visit)
    }

    fn walk_from(&self, top: &Path, visit: Visitor<'_>) -> io::Result<()> {
        for child in self.0.entries()? {
            let (name, kind) = child.and_then(|child| Ok((PathBuf::from(child.file_name()), child.file_type()?)))?;
            let path = top.join(&name);
            let entry = if kind.is_dir() {
                match self.folder(&name) {
                    Ok(_) if top.components().count() == MAX_DEPTH => Err(io::Error::other("it lies too deep")),
                    Ok(folder) if visit(&path, Entry::Folder)? => {
                        folder.walk_from(&path, visit)?;
                        continue;
                    }
                    Ok(_) => continue,
                    Err(error) => Err(error),
                }
            } else if kind.is_symlink() {
                self.0.read_link_contents(&name).map(Entry::Link)
            } else if kind.is_file() {
                self.file(&name, OpenOptions::new().read(true)).map(|(file, metadata)| Entry::File(file, metadata))
            } else {
                continue;
            };
            visit(&path, entry.unwrap_or_else(Entry::Unreadable))?;
        }
        Ok(())
    }

    /// The disk space that everything beneath it takes up. What cannot be read, or lies too deep, is not counted.
    pub fn size(&self) -> u64 {
        self.size_at_depth(0, &mut HashSet::new())
    }

    /// `linked` holds the files with several names that have been counted.
    fn size_at_depth(&self, depth: usize, linked: &mut HashSet<u64>) -> u64 {
        let mut bytes = 0;
        for child in self.0.entries().into_iter().flatten().flatten() {
            let Ok(metadata) = child.metadata() else { continue };
            if metadata.is_file() && metadata.nlink() > 1 && !linked.insert(metadata.ino()) {
                continue;
            }
            // An empty file takes up an inode, and a disk can run out of those too.
            bytes += metadata.blocks().max(1) * BLOCK_BYTES;
            if metadata.is_dir()
                && depth < MAX_DEPTH
                && let Ok(folder) = self.folder(child.file_name().as_ref())
            {
                bytes += folder.size_at_depth(depth + 1, linked);
            }
        }
        bytes
    }

    pub fn create_folder(&self, path: &Path) -> io::Result<()> {
        self.0.create_dir_all(path)
    }

    /// Overwrites nothing. The new file can be run if `like` can, and has its time.
    pub fn create(&self, path: &Path, like: &Metadata, mut content: impl Read) -> io::Result<()> {
        let mode = std::os::unix::fs::MetadataExt::mode(like) & 0o755 | 0o600;
        let (mut file, _) = self.file(path, OpenOptions::new().write(true).create_new(true).mode(mode))?;
        io::copy(&mut content, &mut file)
            .and_then(|_| file.set_modified(like.modified()?))
            .inspect_err(|_| drop(self.0.remove_file(path)))
    }

    pub fn append(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let (mut file, _) = self.file(path, OpenOptions::new().append(true).create(true))?;
        self.hand_over(&file).and_then(|()| file.write_all(bytes))
    }

    /// When Creel runs as root, gives something to whoever owns this folder.
    fn hand_over(&self, made: impl AsFd) -> io::Result<()> {
        let owner = self.0.dir_metadata()?;
        if rustix::process::geteuid().is_root() { fchown(made, Some(owner.uid()), Some(owner.gid())) } else { Ok(()) }
    }

    pub fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(8 << 10);
        self.reader(path, limit)?.read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Puts a new file in `folder`, in place of anything of that name. Both belong to whoever owns this folder.
    pub fn save(&self, folder: &str, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.made(folder.as_ref())?.put(name.as_ref(), bytes)
    }

    /// Opens a folder beneath it, through no link, and makes what is missing of the way.
    pub fn made(&self, path: &Path) -> io::Result<Self> {
        path.iter().try_fold(Self(self.0.try_clone()?), |parent, name| {
            let _ = parent.0.create_dir(name);
            let child = parent.folder(name.as_ref())?;
            parent.hand_over(&child.0).map(|()| child)
        })
    }

    pub fn put(&self, name: &Path, mut content: impl Read) -> io::Result<()> {
        let _ = self.0.remove_file(name);
        let mut file = self.0.open_with(name, OpenOptions::new().write(true).create_new(true))?;
        self.hand_over(&file)?;
        io::copy(&mut content, &mut file).and_then(|_| file.sync_data()).inspect_err(|_| drop(self.0.remove_file(name)))
    }

    pub fn remove_all(&self, name: &Path) -> io::Result<()> {
        self.0.remove_dir_all(name)
    }

    /// Fails if there are more than `limit`.
    pub fn names(&self, limit: usize) -> io::Result<Vec<OsString>> {
        let names: Vec<_> =
            self.0.entries()?.take(limit + 1).map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
        if names.len() > limit {
            return Err(io::Error::other(format!("it holds more than {limit} files")));
        }
        Ok(names)
    }

    pub fn remove(&self, name: &OsStr) -> io::Result<()> {
        self.0.remove_file(name)
    }

    /// Moves an entry of any kind without opening it.
    pub fn move_to(&self, name: &OsStr, other: &Self, new_name: &str) -> io::Result<()> {
        self.0.rename(name, &other.0, new_name)
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use rustix::fs::{CWD, FileType, Mode, mknodat};

    use super::*;

    #[test]
    fn only_small_regular_files_beneath_the_folder_are_read() {
        let outside = tempfile::tempdir().unwrap();
        let inside = outside.path().join("inside");
        fs::create_dir_all(inside.join("sub")).unwrap();
        fs::write(outside.path().join("secret"), "no").unwrap();
        fs::write(inside.join("sub/fine"), "yes").unwrap();
        fs::write(inside.join("large"), "too large").unwrap();
        symlink(outside.path().join("secret"), inside.join("link")).unwrap();
        symlink("..", inside.join("up")).unwrap();
        mknodat(CWD, inside.join("pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();

        let folder = Folder::open(&inside).unwrap();
        assert_eq!(folder.read(Path::new("sub/fine"), 3).unwrap(), b"yes");
        let absolute = outside.path().join("secret");
        for path in ["../secret", "link", "up/secret", "pipe", "large", "sub", absolute.to_str().unwrap()] {
            assert!(folder.read(Path::new(path), 3).is_err(), "{path}");
        }
    }
}
